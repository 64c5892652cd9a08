"""A snapshot with the latest version of its dataset, as the pages that show subjects read them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import select
from sqlalchemy.orm import Session

import riskcast
from riskcast import Drift, InputError
from riskcast.data.clock import Clock
from riskcast.data.reading import Tables
from riskcast.data.selection import read_landmark
from riskcast.figures.style import when
from riskcast.figures.subjects import rows_of, subject_ids
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import PredictionOptions
from riskcast.validation.drift import measure_drift
from riskcast_service.console.render import Tried
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs.schemas import JobView
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm import DatasetVersion, Job
from riskcast_service.scoring.joined import read_every, read_series
from riskcast_service.snapshots import store as snapshots

# A person is waiting for the page.
MOST_CELLS = 40_000_000
_BACKTESTS_SEARCHED = 20


@dataclass(frozen=True)
class Tested:
    """A backtest that has succeeded."""

    job: JobView
    data: str
    own_data: bool

    @classmethod
    def of(cls, session: Session, job: Job, *, own_data: bool = True) -> Self:
        main = session.get(DatasetVersion, job.dataset_version_id) if job.dataset_version_id else None
        read = [*filter(None, [main]), *joins.pinned(session, job_id=job.id)]
        data = " with ".join(f"version {each.version} of {each.dataset.name}" for each in read)
        return cls(JobView.of(job), data if main else "a version that has been deleted", own_data)


def _inputs(session: Session, job_id: str, version_id: int | None) -> list[int | None]:
    return [version_id, *(each.id for each in joins.pinned(session, job_id=job_id))]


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
    def live(self) -> int | None:
        return Tried.of(lambda: int(self._state.snapshots.fetch(self.name, None).version)).value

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

    def drift(self, landmark: str) -> tuple[Drift, str]:
        """And where it was measured."""
        question = PredictionRequest.of(
            self._loaded.model, self.frame, PredictionOptions(landmark=landmark or None), True, self.tables
        )
        time = when(question.selection.rows.clock.show(float(question.selection.landmarks[0])), self.model.spec)
        return measure_drift(question), f"at {time}, in version {self.version.version} of {self.model.spec.dataset}"

    def backtest(self) -> Tested | None:
        """The newest of the snapshot's own spec and data, or failing that of its spec."""
        done = select(Job).where(Job.model.has(name=self.name), Job.kind == "backtest", Job.state == "succeeded")
        with self._state.sessions() as session:
            own = snapshots.get(session, models.get(session, name=self.name), version=self.snapshot)
            jobs = session.scalars(done.order_by(Job.created_at.desc()).limit(_BACKTESTS_SEARCHED))
            inputs = _inputs(session, own.job_id, own.dataset_version_id)
            found = [
                Tested.of(session, job, own_data=_inputs(session, job.id, job.dataset_version_id) == inputs)
                for job in jobs
                if riskcast.Spec.model_validate(job.arguments["spec"]) == self.model.spec
            ]
        return max(found, key=lambda tested: tested.own_data, default=None)

    def _read(self, thin: Callable[[pl.DataFrame], pl.DataFrame]) -> pl.DataFrame:
        with self._state.sessions() as session:
            return datasets.read_rows(session, self.version, named=self.model.spec.columns, thin=thin)[0]

    @cached_property
    def _loaded(self) -> Any:
        return self._state.snapshots.fetch(self.name, self.wanted)

    @property
    def _state(self) -> Any:
        return self.request.app.state
