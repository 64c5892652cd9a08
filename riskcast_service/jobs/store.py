"""Jobs as their callers see them."""

import re

from sqlalchemy import delete, update
from sqlalchemy.orm import Session

from riskcast.errors import quote
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED, RefitRequest
from riskcast_service.orm import Job, Model, now


def get(session: Session, *, job_id: str) -> Job:
    if re.fullmatch("[0-9a-f]{32}", job_id) and (job := session.get(Job, job_id)):
        return job
    raise NotFoundError("job_not_found", f"There is no job {quote(job_id)}. See /v1/jobs.")


def add_refit(session: Session, model: Model, *, request: RefitRequest) -> Job:
    version = datasets.get_version(session, name=model.dataset, version=request.dataset_version, lock=True)
    arguments = {"spec": model.spec, "seed": request.seed}
    job = Job(kind="refit", model=model, dataset_version_id=version.id, arguments=arguments)
    session.add(job)
    session.flush()
    return job


def cancel(session: Session, *, job_id: str) -> Job:
    job = get(session, job_id=job_id)
    unfinished = update(Job).where(Job.id == job_id, Job.state.in_(UNFINISHED))
    session.execute(unfinished.values(state="cancelled", stage=None, finished_at=now()))
    session.refresh(job)
    if job.state != "cancelled":
        raise ConflictError("job_finished", f"The job has already {job.state}, so it cannot be cancelled.")
    return job


def delete_job(session: Session, *, job_id: str) -> None:
    if get(session, job_id=job_id).state in UNFINISHED:
        raise ConflictError("in_use", f"The job is not finished. POST /v1/jobs/{job_id}/cancel first.")
    session.execute(delete(Job).filter_by(id=job_id))
