"""What each kind of job does."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import polars as pl
from sqlalchemy.orm import Session

from riskcast import Notice, Spec
from riskcast.joint.bootstrap import join_bootstrap
from riskcast.model import fit_spread
from riskcast.parts import RunPart, Spread
from riskcast.progress import Progress
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs.schemas import RefitResult
from riskcast_service.models import store as models
from riskcast_service.orm import DatasetVersion, Job
from riskcast_service.snapshots import store as snapshots
from riskcast_workers.station import Station

Store = Callable[[Session], dict[str, Any]]
"""Writes a job's product and returns its result, inside the transaction that marks it as succeeded."""


@dataclass(frozen=True)
class Task:
    run: Callable[[Station, Job, Spread, Progress], Store]
    join: Callable[[Station, Job, bytes], AbstractContextManager[RunPart]]
    """Readies another runner to take parts, from what the job's own has shared."""


def _refit(station: Station, job: Job, spread: Spread, progress: Progress) -> Store:
    frame, spec, file_notices = _read(station, job)
    fitted = fit_spread(frame, spec, job.arguments["seed"], spread, progress)
    fitted = replace(fitted, warnings=(*file_notices, *fitted.warnings))
    content = fitted.to_bytes()

    def store(session: Session) -> dict[str, Any]:
        model = models.get(session, name=job.model.name, lock=True)
        snapshot, live = snapshots.add(session, model, job=job, content=content)
        return RefitResult(snapshot=snapshot.version, live=live, warnings=list(fitted.warnings)).model_dump()

    return store


def _join_refit(station: Station, job: Job, shared: bytes) -> AbstractContextManager[RunPart]:
    frame, spec, _ = _read(station, job)
    return join_bootstrap(frame, spec, job.arguments["seed"], shared)


def _read(station: Station, job: Job) -> tuple[pl.DataFrame, Spec, list[Notice]]:
    spec = Spec.model_validate(job.arguments["spec"])
    with station.sessions() as session:
        version = session.get_one(DatasetVersion, job.dataset_version_id)
        frame, notices = datasets.read_rows(session, version, named=spec.columns)
    return frame, spec, notices


TASKS = {"refit": Task(_refit, _join_refit)}
