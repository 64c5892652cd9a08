from functools import partial
from typing import Annotated, Any

from fastapi import Query, Request
from fastapi.concurrency import run_in_threadpool

from riskcast import InputError
from riskcast.errors import counted
from riskcast_service.audit.store import record
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NAME_PATTERN, NameInPath, Page, Paging, Transaction
from riskcast_service.errors import ConflictError
from riskcast_service.models import store as models
from riskcast_service.orm.records import Record
from riskcast_service.records import store, views
from riskcast_service.records.replay import replay
from riskcast_service.records.schemas import RecordDetail, Recording, RecordView, Replay
from riskcast_service.scoring.dispatch import MANY_SUBJECTS
from riskcast_service.snapshots.cache import INVALIDATES_CACHE, LoadedSnapshot

router = api_router("records")

REQUEST_ID_PATTERN = r"^[A-Za-z0-9_.:=/+-]{1,100}$"


@router.put("/models/{name}/recording", dependencies=[INVALIDATES_CACHE], openapi_extra=requires_scope("admin"))
def put_recording(session: Transaction, name: NameInPath, body: Recording, delete_older: bool = False) -> Recording:
    """Say whether the model's scores are recorded, and for how long. Every API process follows within a second.

    A shorter `keep_days` that would delete records at once needs `delete_older`.
    """
    model = models.get(session, name=name, lock=True)
    before, days = Recording.of(model), body.keep_days or model.keep_records_days
    if body.enabled and days is None:
        raise InputError("invalid_request", "Say how long to keep the records, with `keep_days`.")
    is_shorter = days and before.keep_days and days < before.keep_days
    if is_shorter and not delete_older and (older := store.count(session, model, older_than_days=days)):
        detail = f"That would delete {counted(older, 'record')} at once. If you mean it, add ?delete_older=true."
        raise ConflictError("in_use", detail)
    model.is_recording, model.keep_records_days = body.enabled, days
    if (after := Recording.of(model)) != before:
        record(session, "recording_changed", name, **after.model_dump())
    return after


@router.get("/models/{name}/recording", openapi_extra=requires_scope("train", "records"))
def get_recording(session: Transaction, name: NameInPath) -> Recording:
    return Recording.of(models.get(session, name=name))


@router.get("/records", response_model_exclude_unset=True, openapi_extra=requires_scope("records"))
def list_records(
    session: Transaction,
    paging: Paging,
    model: Annotated[str | None, Query(pattern=NAME_PATTERN)] = None,
    subject: Annotated[str | None, Query(min_length=1)] = None,
    request_id: Annotated[str | None, Query(pattern=REQUEST_ID_PATTERN)] = None,
) -> Page[RecordView]:
    """The newest first. Each subject of a request has a record of its own."""
    owner = models.get(session, name=model) if model else None
    return paging.paginate(session, store.find(model=owner, subject=subject, request_id=request_id), views.view)


@router.get("/records/{id}", response_model_exclude_unset=True, openapi_extra=requires_scope("records"))
def get_record(request: Request, id: str) -> RecordDetail:
    return views.detail(request.app.state.sessions, *with_snapshot(request, id))


@router.post(
    "/records/{id}/replay",
    response_model=Replay,
    response_model_exclude_unset=True,
    openapi_extra=requires_scope("records"),
)
async def replay_record(request: Request, id: str) -> Any:
    """Compute the score again, with the snapshot and versions that it used. A replay is not itself recorded."""
    state = request.app.state
    snapshot, found = await run_in_threadpool(with_snapshot, request, id)
    if state.process_pool and found.request.subject_count > MANY_SUBJECTS:
        return await state.process_pool.forward(request, [])
    return await state.prediction_queue.run(request, partial(replay, state.scoring, snapshot, found))


def with_snapshot(request: Request, id: str) -> tuple[LoadedSnapshot, Record]:
    with request.app.state.sessions() as session:
        found = store.get(session, id=id)
    return request.app.state.snapshots.fetch(found.request.model.name, found.request.answer["snapshot"]), found
