"""A snapshot and the latest version of its dataset, loaded lazily and at most once for each page."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl
from fastapi import Request
from sqlalchemy import select
from sqlalchemy.orm import Session

import riskcast
from riskcast import Drift, InputError
from riskcast.data.clock import Clock
from riskcast.data.reading import Tables
from riskcast.data.selection import read_landmark
from riskcast.figures.style import when
from riskcast.figures.subjects import subject_ids
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import PredictionOptions
from riskcast.validation.drift import measure_drift
from riskcast_service.console.render import Result
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs.schemas import JobView
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.scoring.inputs import Inputs, for_joins
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import LoadedSnapshot, SnapshotCache

# The most that a page loads, since a person is waiting for it.
MAX_CELLS = 40_000_000
_BACKTESTS_SEARCHED = 20
_ROWS_SEARCHED_PER_ID = 100


@dataclass(frozen=True)
class BacktestRun:
    """A backtest that has succeeded."""

    job: JobView
    data: str
    same_data: bool
    """Whether it read the dataset versions that the snapshot was fitted to. A comparison may have read more."""

    @classmethod
    def of(cls, session: Session, job: Job, *, same_data: bool = True) -> Self:
        main = session.get(DatasetVersion, job.dataset_version_id) if job.dataset_version_id else None
        versions = [*filter(None, [main]), *joins.pinned(session, job_id=job.id)]
        data = " with ".join(f"version {each.version} of {each.dataset.name}" for each in versions)
        return cls(JobView.of(job), data if main else "a version that has been deleted", same_data)


def _inputs(session: Session, job_id: str, version_id: int | None) -> set[int | None]:
    return {version_id, *(each.id for each in joins.pinned(session, job_id=job_id))}


@dataclass(frozen=True)
class SnapshotContext:
    request: Request
    name: str
    requested: int | None
    """The snapshot's version, or None for the live one."""

    @cached_property
    def snapshot(self) -> int:
        return self.loaded.version

    @cached_property
    def live(self) -> int | None:
        return Result.of(lambda: int(self._state.snapshots.fetch(self.name, None).version)).value

    @cached_property
    def model(self) -> riskcast.Model:
        return riskcast.Model(self.loaded.model)

    @property
    def has_cycle(self) -> bool:
        return self.loaded.model.cycle is not None

    @cached_property
    def dataset_version(self) -> DatasetVersion:
        with self._state.sessions() as session:
            return datasets.get_version(session, name=self.model.spec.dataset or "", version=None)

    @cached_property
    def frame(self) -> pl.DataFrame:
        self.check_fits_in_a_page()
        with self._state.sessions() as session:
            return datasets.read_rows(session, self.dataset_version, columns=self.model.spec.columns)[0]

    def check_fits_in_a_page(self) -> None:
        if self.dataset_version.rows * len(self.model.spec.columns) > MAX_CELLS:
            detail = f"The dataset has over {MAX_CELLS:,} cells that the model reads, too many for a page. Use the API."
            raise InputError("too_large", detail)

    def first_ids(self, count: int) -> list[str]:
        """Ids to suggest in a form. Unless the page has already loaded `frame`, only the id column is read."""
        spec, searched = self.model.spec, _ROWS_SEARCHED_PER_ID * count
        if "frame" in vars(self):
            frame = self.frame.head(searched)
        else:
            with self._state.sessions() as session:
                frame, _ = datasets.read_rows(
                    session,
                    self.dataset_version,
                    columns=[spec.data.subject or min(spec.columns)],
                    row_filter=lambda rows: rows.head(searched),
                )
        return subject_ids(frame, spec)[0][:count]

    @cached_property
    def joined(self) -> Inputs:
        with self._state.sessions() as session:
            return for_joins(session, self.loaded, None, ())

    @property
    def tables(self) -> Tables:
        return self.joined.tables

    def was_fitted_after(self, landmark: str | float) -> bool:
        """Whether the model is on a calendar, and its data extend at least one period past the landmark."""
        spec, latest = self.model.spec, self.loaded.model.data.latest_time
        clock = Clock(spec)
        following = clock.after(np.array([read_landmark(landmark, clock)]), 1)[0]
        return spec.on_calendar and latest is not None and bool(following <= latest)

    def drift(self, landmark: str) -> tuple[Drift, str]:
        """The drift, and a phrase that says where it was measured."""
        request = PredictionRequest.of(
            self.loaded.model, self.frame, PredictionOptions(landmark=landmark or None), True, self.tables
        )
        time = when(request.selection.rows.clock.show(float(request.selection.landmarks[0])), self.model.spec)
        return measure_drift(
            request
        ), f"at {time}, in version {self.dataset_version.version} of {self.model.spec.dataset}"

    def backtest(self) -> BacktestRun | None:
        """The newest backtest of the snapshot's spec and data or, failing that, of its spec."""
        succeeded = select(Job).where(Job.model.has(name=self.name), Job.kind == "backtest", Job.state == "succeeded")
        with self._state.sessions() as session:
            snapshot = snapshots.get(session, models.get(session, name=self.name), version=self.snapshot)
            jobs = session.scalars(succeeded.order_by(Job.created_at.desc()).limit(_BACKTESTS_SEARCHED))
            inputs = _inputs(session, snapshot.job_id, snapshot.dataset_version_id)
            runs = [
                BacktestRun.of(session, job, same_data=_inputs(session, job.id, job.dataset_version_id) >= inputs)
                for job in jobs
                if riskcast.Spec.model_validate(job.arguments["spec"]) == self.model.spec
            ]
        return max(runs, key=lambda backtest_run: backtest_run.same_data, default=None)

    @cached_property
    def loaded(self) -> LoadedSnapshot:
        cache: SnapshotCache = self._state.snapshots
        return cache.fetch(self.name, self.requested)

    @property
    def _state(self) -> Any:
        return self.request.app.state
