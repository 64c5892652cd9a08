"""What tasks have in common."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass

import polars as pl
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress
from riskcast.prediction.fitted_model import FittedModel
from riskcast.storage import unpack
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.joins import store as joins
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Snapshot
from riskcast_workers.context import WorkerContext

SaveResult = Callable[[Session], JobResult]
"""Stores a job's output and returns its result, inside the transaction that marks the job as succeeded."""


@dataclass(frozen=True)
class Task:
    run: Callable[[WorkerContext, Job, Executor, Progress], SaveResult]
    prepare_parts: Callable[[WorkerContext, Job, bytes], AbstractContextManager[RunPart]] | None = None
    """Prepares another runner to run parts, from the bytes that the job's own runner shared."""


def read_snapshot(context: WorkerContext, job: Job) -> FittedModel:
    """The one that the job was accepted with."""
    version = job.arguments["snapshot"]
    with context.sessions() as session:
        content = session.scalar(select(Snapshot.content).filter_by(model_id=job.model_id, version=version))
    if content is None:
        raise NotFoundError("snapshot_not_found", f"Snapshot {version} has been deleted.")
    return unpack(content)


def read_data(
    context: WorkerContext,
    job_id: str,
    version_id: int | None,
    spec: Spec,
    extra_columns: Collection[str] = (),
    numbers: Collection[str] = (),
) -> tuple[pl.DataFrame, Tables, list[Notice]]:
    """A job's dataset and joined tables, at its versions. `extra_columns` are read in addition to the spec's."""
    with context.sessions() as session:
        if version_id is None or (version := session.get(DatasetVersion, version_id)) is None:
            raise NotFoundError("dataset_version_not_found", "The dataset's version has just been deleted.")
        frame, notices = datasets.read_rows(session, version, columns={*spec.columns, *extra_columns}, numbers=numbers)
        tables, table_notices = joins.read(
            session, joins.pinned(session, job_id=job_id), spec=spec, extra_columns=extra_columns
        )
    return frame, tables, notices + table_notices


def read_survival_data(
    context: WorkerContext, job: Job, extra_columns: Collection[str] = ()
) -> tuple[SurvivalData, list[Notice]]:
    spec = Spec.model_validate(job.arguments["spec"])
    frame, tables, notices = read_data(
        context, job.id, job.dataset_version_id, spec, extra_columns, spec.number_columns - set(extra_columns)
    )
    return SurvivalData.read(frame, spec, tables), notices
