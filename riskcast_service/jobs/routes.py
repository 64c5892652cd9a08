from typing import Annotated

from fastapi import Query, Response
from sqlalchemy import select

from riskcast_service.gate import gated_router
from riskcast_service.jobs import store
from riskcast_service.jobs.schemas import JobView, RefitRequest, State
from riskcast_service.models import store as models
from riskcast_service.orm import Job
from riskcast_service.parameters import NAME_PATTERN, NameInPath, Page, Paging, Transaction

router = gated_router("jobs")


@router.post("/models/{name}/refits", status_code=202)
def refit(session: Transaction, response: Response, name: NameInPath, body: RefitRequest | None = None) -> JobView:
    """Fit the spec as it stands now. A model's first snapshot goes live; later ones wait to be promoted."""
    job = store.add_refit(session, models.get(session, name=name, lock=True), request=body or RefitRequest())
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return JobView.of(job)


@router.get("/jobs")
def list_jobs(
    session: Transaction,
    paging: Paging,
    model: Annotated[str | None, Query(pattern=NAME_PATTERN)] = None,
    state: State | None = None,
) -> Page[JobView]:
    query = select(Job).order_by(Job.created_at.desc(), Job.id)
    if model:
        query = query.where(Job.model.has(name=model))
    return paging.of(session, query.filter_by(state=state) if state else query, JobView.of)


@router.get("/jobs/{id}")
def get_job(session: Transaction, id: str) -> JobView:
    return JobView.of(store.get(session, job_id=id))


@router.post("/jobs/{id}/cancel")
def cancel_job(session: Transaction, id: str) -> JobView:
    """A cancelled job never yields a snapshot."""
    return JobView.of(store.cancel(session, job_id=id))


@router.delete("/jobs/{id}", status_code=204)
def delete_job(session: Transaction, id: str) -> None:
    """Forget a finished job. Its snapshot stays."""
    store.delete_job(session, job_id=id)
