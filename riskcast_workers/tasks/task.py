"""What tasks have in common."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass

import polars as pl
from sqlalchemy.orm import Session

from riskcast import Notice, Spec
from riskcast.panel.book import Book
from riskcast.parts import RunPart, Spread
from riskcast.progress import Progress
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs.schemas import JobResult
from riskcast_service.orm import DatasetVersion, Job
from riskcast_workers.station import Station

Store = Callable[[Session], JobResult]
"""Writes a job's product and returns its result, inside the transaction that marks it as succeeded."""


@dataclass(frozen=True)
class Task:
    run: Callable[[Station, Job, Spread, Progress], Store]
    join: Callable[[Station, Job, bytes], AbstractContextManager[RunPart]] | None = None
    """Readies another runner to take parts, from what the job's own has shared."""


def read_rows(station: Station, version_id: int | None, columns: Collection[str]) -> tuple[pl.DataFrame, list[Notice]]:
    with station.sessions() as session:
        if version_id is None or (version := session.get(DatasetVersion, version_id)) is None:
            raise NotFoundError("dataset_version_not_found", "The dataset's version has just been deleted.")
        return datasets.read_rows(session, version, named=columns)


def read_book(station: Station, job: Job) -> tuple[Book, list[Notice]]:
    spec = Spec.model_validate(job.arguments["spec"])
    frame, notices = read_rows(station, job.dataset_version_id, spec.columns)
    return Book.read(frame, spec), notices
