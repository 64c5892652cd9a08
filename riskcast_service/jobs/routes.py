from typing import Annotated

from fastapi import Query, Response
from sqlalchemy import select

from riskcast_service.datasets import store as datasets
from riskcast_service.gate import gated_router, needs
from riskcast_service.idempotency import Once
from riskcast_service.jobs import store
from riskcast_service.jobs.schemas import JobView, RefitRequest, State
from riskcast_service.models import store as models
from riskcast_service.orm import Job
from riskcast_service.parameters import NAME_PATTERN, Configured, NameInPath, Page, Paging, Transaction

router = gated_router("jobs")


@router.post("/models/{name}/refits", status_code=202, openapi_extra=needs("train"))
def refit(
    session: Transaction,
    settings: Configured,
    once: Once,
    response: Response,
    name: NameInPath,
    body: RefitRequest | None = None,
) -> JobView:
    """Fit the spec as it stands now. A model's first snapshot goes live; later ones wait to be promoted."""
    asked = body or RefitRequest()

    def add() -> JobView:
        time_limit = asked.time_limit_seconds or settings.max_job_seconds
        settings.check("max_job_seconds", time_limit, "`time_limit_seconds`", "Ask for less.")
        model = models.get(session, name=name, lock=True)
        version = datasets.get_version(session, name=model.dataset, version=asked.dataset_version, lock=True)
        store.check_room(session, most=settings.max_queued_jobs)
        return JobView.of(store.add_refit(session, model, version=version, seed=asked.seed, time_limit=time_limit))

    job = once(JobView, asked.model_dump_json(exclude_defaults=True), add)
    response.headers["Location"] = f"/v1/jobs/{job.id}"
    return job


@router.get("/jobs", openapi_extra=needs("train"))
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


@router.get("/jobs/{id}", openapi_extra=needs("train"))
def get_job(session: Transaction, id: str) -> JobView:
    return JobView.of(store.get(session, job_id=id))


@router.post("/jobs/{id}/cancel", openapi_extra=needs("train"))
def cancel_job(session: Transaction, id: str) -> JobView:
    """A cancelled job never yields a snapshot."""
    return JobView.of(store.cancel(session, job_id=id))


@router.delete("/jobs/{id}", status_code=204, openapi_extra=needs("admin"))
def delete_job(session: Transaction, id: str) -> None:
    """Forget a finished job. Its snapshot stays."""
    store.delete_job(session, job_id=id)
