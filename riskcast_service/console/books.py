"""A snapshot with the latest version of its dataset, as the pages that show subjects read them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import select

import riskcast
from riskcast import InputError
from riskcast.figures.subjects import rows_of, subject_ids
from riskcast.panel.clock import Clock
from riskcast.panel.reading import Tables
from riskcast.panel.selection import read_landmark
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs.schemas import JobView
from riskcast_service.orm import DatasetVersion, Job
from riskcast_service.scoring.joined import read_every, read_series

# Pages are made in the API's own process.
MOST_CELLS = 40_000_000
_BACKTESTS_SEARCHED = 20


@dataclass(frozen=True)
class Shelf:
    request: Request
    name: str
    wanted: int | None
    """The snapshot; None for the live one."""

    async def show(self, render: Callable[[], Response]) -> Response:
        """One at a time bounds the memory, and those that wait hold no thread."""
        async with self._state.reading_a_dataset:
            return await run_in_threadpool(render)

    @cached_property
    def snapshot(self) -> int:
        return int(self._loaded.version)

    @cached_property
    def model(self) -> riskcast.Model:
        return riskcast.Model(self._loaded.model)

    @cached_property
    def version(self) -> DatasetVersion:
        with self._state.sessions() as session:
            return datasets.get_version(session, name=self.model.spec.dataset or "", version=None)

    @cached_property
    def frame(self) -> pl.DataFrame:
        if self.version.rows * len(self.model.spec.columns) > MOST_CELLS:
            detail = (
                f"The dataset has over {MOST_CELLS:,} cells that the model reads, too many for a page. Use the API."
            )
            raise InputError("too_large", detail)
        return self._read(lambda rows: rows)

    def rows_of(self, subject: str) -> pl.DataFrame:
        """However large the dataset is."""
        return self._read(lambda rows: rows_of(rows, self.model.spec, subject))

    def some_ids(self, most: int) -> list[str]:
        spec = self.model.spec
        with self._state.sessions() as session:
            frame, _ = datasets.read_rows(
                session, self.version, named=[spec.data.subject], thin=lambda rows: rows.head(100 * most)
            )
        return subject_ids(frame, spec)[0][:most]

    @cached_property
    def tables(self) -> Tables:
        with self._state.sessions() as session:
            return read_every(session, self.model.spec, ()).tables

    @cached_property
    def series(self) -> Tables:
        return read_series(self._state.sessions, self.model.spec, ()).tables

    def has_seen_past(self, landmark: str | float) -> bool:
        """Whether the fit's data go on a period or more after it, on a calendar."""
        spec, latest = self.model.spec, self.model.diagnostics.data.latest_time
        clock = Clock(spec)
        following = clock.after(np.array([read_landmark(landmark, clock)]), 1)[0]
        return spec.on_calendar and latest is not None and bool(following <= latest)

    def backtest(self) -> JobView | None:
        """The newest of the snapshot's own spec."""
        done = select(Job).where(Job.model.has(name=self.name), Job.kind == "backtest", Job.state == "succeeded")
        with self._state.sessions() as session:
            for job in session.scalars(done.order_by(Job.created_at.desc()).limit(_BACKTESTS_SEARCHED)):
                if riskcast.Spec.model_validate(job.arguments["spec"]) == self.model.spec:
                    return JobView.of(job)
        return None

    def _read(self, thin: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        with self._state.sessions() as session:
            return datasets.read_rows(session, self.version, named=self.model.spec.columns, thin=thin)[0]

    @cached_property
    def _loaded(self) -> Any:
        return self._state.snapshots.fetch(self.name, self.wanted)

    @property
    def _state(self) -> Any:
        return self.request.app.state
