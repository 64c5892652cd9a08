"""The refit job."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sqlalchemy.orm import Session, sessionmaker

import riskcast
from riskcast.progress import Progress
from riskcast_service.datasets import store as datasets
from riskcast_service.jobs.schemas import RefitResult
from riskcast_service.models import store as models
from riskcast_service.orm import DatasetVersion, Job
from riskcast_service.snapshots import store as snapshots

Store = Callable[[Session], dict[str, Any]]
"""Writes a job's product and returns its result, inside the transaction that marks it as succeeded."""


def refit(sessions: sessionmaker[Session], job: Job, progress: Progress) -> Store:
    spec = riskcast.Spec.model_validate(job.arguments["spec"])
    with sessions() as session:
        version = session.get_one(DatasetVersion, job.dataset_version_id)
        frame, file_notices = datasets.read_rows(session, version, named=spec.columns)
    fitted = riskcast.fit(frame, spec, seed=job.arguments["seed"], progress=progress)
    fitted = replace(fitted, warnings=(*file_notices, *fitted.warnings))
    content = fitted.to_bytes()

    def store(session: Session) -> dict[str, Any]:
        model = models.get(session, name=job.model.name, lock=True)
        snapshot, live = snapshots.add(session, model, job=job, content=content)
        return RefitResult(snapshot=snapshot.version, live=live, warnings=list(fitted.warnings)).model_dump()

    return store
