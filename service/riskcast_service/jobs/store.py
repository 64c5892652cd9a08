"""Jobs as API clients see them."""

import re
from typing import Any

from sqlalchemy import delete, update
from sqlalchemy.orm import Session

from riskcast.errors import quote
from riskcast_service.audit.store import record
from riskcast_service.errors import ConflictError, HttpError, NotFoundError
from riskcast_service.jobs import leases
from riskcast_service.jobs.schemas import UNFINISHED, Kind
from riskcast_service.joins.schemas import name_inputs
from riskcast_service.orm.base import now
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job, JoinedVersion
from riskcast_service.orm.models import Model
from riskcast_service.settings import PREFIX


def get(session: Session, *, job_id: str) -> Job:
    if re.fullmatch("[0-9a-f]{32}", job_id) and (job := session.get(Job, job_id)):
        return job
    raise NotFoundError("job_not_found", f"There is no job {quote(job_id)}. See /v1/jobs.")


def check_queue_capacity(session: Session, *, limit: int) -> None:
    if leases.count_awaited(session) >= limit:
        detail = (
            f"The queue holds its limit of {limit:,} jobs ({PREFIX}MAX_QUEUED_JOBS). Wait, cancel some, or add workers."
        )
        raise HttpError(429, "queue_full", detail, {"Retry-After": "30"})


def add(
    session: Session,
    model: Model,
    *,
    kind: Kind,
    inputs: tuple[DatasetVersion, list[DatasetVersion]],
    arguments: dict[str, Any],
    time_limit: int,
) -> Job:
    """`inputs` are the main version and the joined ones. Their datasets and `model` must be locked."""
    version, joined = inputs
    job = Job(
        kind=kind,
        model=model,
        dataset_version_id=version.id,
        arguments=arguments | {"inputs": name_inputs(version, joined)},
        time_limit_seconds=time_limit,
        requested_by=session.info["actor"],
    )
    session.add(job)
    session.flush()
    session.add_all(JoinedVersion(job_id=job.id, version_id=each.id, model_id=model.id) for each in joined)
    session.info["queued"] = True
    return job


def cancel(session: Session, *, job_id: str) -> Job:
    job = get(session, job_id=job_id)
    unfinished = update(Job).where(Job.id == job_id, Job.state.in_(UNFINISHED))
    if session.scalar(unfinished.values(state="cancelled", stage=None, finished_at=now()).returning(Job.id)):
        record(session, "job_cancelled", job.model.name, job=job_id)
    session.refresh(job)
    if job.state != "cancelled":
        raise ConflictError("job_finished", f"The job has already {job.state}, so it cannot be cancelled.")
    return job


def delete_job(session: Session, *, job_id: str) -> None:
    if get(session, job_id=job_id).state in UNFINISHED:
        raise ConflictError("in_use", f"The job is not finished. POST /v1/jobs/{job_id}/cancel first.")
    session.execute(delete(Job).filter_by(id=job_id))
