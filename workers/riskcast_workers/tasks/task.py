"""What tasks have in common."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass

import polars as pl
from sqlalchemy.orm import Session

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.fan_out import Executor, RunPart
from riskcast.numerics.progress import Progress
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.joins import store as joins
from riskcast_service.orm import DatasetVersion, Job
from riskcast_workers.station import Station

Store = Callable[[Session], JobResult]
"""Writes a job's product and returns its result, inside the transaction that marks it as succeeded."""


@dataclass(frozen=True)
class Task:
    run: Callable[[Station, Job, Executor, Progress], Store]
    join: Callable[[Station, Job, bytes], AbstractContextManager[RunPart]] | None = None
    """Readies another runner to take parts, from what the job's own has shared."""


def read_data(
    station: Station,
    job_id: str,
    version_id: int | None,
    spec: Spec,
    more: Collection[str] = (),
    numbers: Collection[str] = (),
) -> tuple[pl.DataFrame, Tables, list[Notice]]:
    """What a job reads or once read: its dataset, and those joined to it. `more` are columns besides the spec's."""
    with station.sessions() as session:
        if version_id is None or (version := session.get(DatasetVersion, version_id)) is None:
            raise NotFoundError("dataset_version_not_found", "The dataset's version has just been deleted.")
        frame, notices = datasets.read_rows(session, version, named={*spec.columns, *more}, numbers=numbers)
        tables, table_notices = joins.read(session, joins.pinned(session, job_id=job_id), spec=spec, more=more)
    return frame, tables, notices + table_notices


def read_book(station: Station, job: Job, more: Collection[str] = ()) -> tuple[SurvivalData, list[Notice]]:
    spec = Spec.model_validate(job.arguments["spec"])
    frame, tables, notices = read_data(
        station, job.id, job.dataset_version_id, spec, more, spec.number_columns - set(more)
    )
    return SurvivalData.read(frame, spec, tables), notices
