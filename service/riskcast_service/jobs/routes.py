from typing import Annotated

from fastapi import Query, Response
from sqlalchemy import select

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NAME_PATTERN, Page, Paging, Transaction
from riskcast_service.errors import ConflictError
from riskcast_service.jobs import downloads, outputs, pruning, store
from riskcast_service.jobs.schemas import JobView, Kind, PrunedOutputs, PruneOutputsRequest, State
from riskcast_service.orm.jobs import Job

router = api_router("jobs")


@router.get("/jobs", openapi_extra=requires_scope("train"))
def list_jobs(
    session: Transaction,
    paging: Paging,
    model: Annotated[str | None, Query(pattern=NAME_PATTERN)] = None,
    state: State | None = None,
    kind: Kind | None = None,
) -> Page[JobView]:
    """Monitoring jobs start by themselves, so they are listed only if `kind` asks for them."""
    query = (
        select(Job).where(Job.kind == kind if kind else Job.kind != "monitor").order_by(Job.created_at.desc(), Job.id)
    )
    if model:
        query = query.where(Job.model.has(name=model))
    return paging.paginate(session, query.filter_by(state=state) if state else query, JobView.of)


@router.get("/jobs/{id}", openapi_extra=requires_scope("train"))
def get_job(session: Transaction, id: str) -> JobView:
    return JobView.of(store.get(session, job_id=id))


_FILE = {kind: {"schema": {"type": "string", "format": "binary"}} for kind in ("application/octet-stream", "text/csv")}


@router.get(
    "/jobs/{id}/scores",
    response_class=Response,
    responses={200: {"content": _FILE}},
    openapi_extra=requires_scope("train"),
)
def download_scores(session: Transaction, id: str, format: outputs.Format = "parquet") -> Response:
    """A batch's scores, with a row for each subject and horizon."""
    job = store.get(session, job_id=id)
    if (job.kind, job.state) != ("batch", "succeeded"):
        detail = f"Only a batch that has succeeded has scores; this is a {job.state} {job.kind}."
        raise ConflictError("no_scores", detail)
    return downloads.respond(session, job, "scores", format)


@router.get(
    "/jobs/{id}/losses",
    response_class=Response,
    responses={200: {"content": _FILE}},
    openapi_extra=requires_scope("train"),
)
def download_losses(session: Transaction, id: str, format: outputs.Format = "parquet") -> Response:
    """A provision's loans, with a row for each."""
    job = store.get(session, job_id=id)
    if (job.kind, job.state) != ("provision", "succeeded"):
        detail = f"Only a provision that has succeeded has losses; this is a {job.state} {job.kind}."
        raise ConflictError("no_losses", detail)
    return downloads.respond(session, job, "losses", format)


@router.post("/outputs/prune", openapi_extra=requires_scope("admin"))
def prune_outputs(session: Transaction, body: PruneOutputsRequest) -> PrunedOutputs:
    """Delete the downloads of old batches and provisions. Their jobs stay, with their totals."""
    return PrunedOutputs(dry_run=body.dry_run, outputs=pruning.prune_outputs(session, **body.model_dump()))


@router.post("/jobs/{id}/cancel", openapi_extra=requires_scope("train"))
def cancel_job(session: Transaction, id: str) -> JobView:
    """A cancelled job never yields a snapshot."""
    return JobView.of(store.cancel(session, job_id=id))


@router.delete("/jobs/{id}", status_code=204, openapi_extra=requires_scope("admin"))
def delete_job(session: Transaction, id: str) -> None:
    """Forget a finished job, with its backtest, scores or losses. Its snapshot stays."""
    store.delete_job(session, job_id=id)
