"""A model's decision records: whether it keeps them, a search, and one record with its replay."""

from typing import Annotated

from fastapi import Form, Query, Request, Response

from riskcast.spec.schema import validated
from riskcast_service.console.authorization import PooledPageRoute, page_router, redirect, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.dependencies import NameInPath, Paging, Transaction
from riskcast_service.models import store as models
from riskcast_service.records import routes
from riskcast_service.records.replay import replay
from riskcast_service.records.schemas import Recording, Replay
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import INVALIDATES_CACHE

router = page_router()


@router.get("/console/models/{name}/records", dependencies=[requires_scope("records")])
def records_page(
    request: Request,
    session: Transaction,
    paging: Paging,
    name: NameInPath,
    subject: str = "",
    request_id: Annotated[str, Query(pattern=f"^$|{routes.REQUEST_ID_PATTERN}")] = "",
) -> Response:
    live = snapshots.last_promotion(session, model := models.get(session, name=name))
    return render_page(
        request,
        "records.html",
        name=name,
        live=live.snapshot.version if live else None,
        recording=Recording.of(model),
        listed=routes.list_records(session, paging, name, subject.strip() or None, request_id or None),
        search={"subject": subject, "request_id": request_id},
    )


@router.post("/console/models/{name}/recording", dependencies=[requires_scope("admin"), INVALIDATES_CACHE])
def set_recording(
    session: Transaction,
    name: NameInPath,
    keep_days: Annotated[int, Form()],
    enabled: Annotated[bool, Form()] = False,
) -> Response:
    body = validated(Recording, {"enabled": enabled, "keep_days": keep_days}, "invalid_request")
    routes.put_recording(session, name, body)
    return redirect(f"/console/models/{name}/records")


@router.get("/console/records/{id}", dependencies=[requires_scope("records")])
def record_page(request: Request, id: str) -> Response:
    return render_page(request, "record.html", record=routes.get_record(request, id), replay=Result[Replay]())


def replay_page(request: Request, id: str) -> Response:
    result = Result.of(lambda: replay(request.app.state.scoring, *routes.with_snapshot(request, id)))
    return render_page(request, "record.html", record=routes.get_record(request, id), replay=result)


# A replay scores the whole of the record's request, which may be large.
router.add_api_route(
    "/console/records/{id}",
    replay_page,
    methods=["POST"],
    dependencies=[requires_scope("records")],
    route_class_override=PooledPageRoute,
)
