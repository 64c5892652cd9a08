"""Erasing subjects, after a look at what would go, and pruning old downloads."""

from typing import Annotated, Any

from fastapi import Form, Request, Response
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast.spec.schema import validated
from riskcast_service.console.authorization import page_router, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.dependencies import NAME_PATTERN, AppSettings, Transaction
from riskcast_service.erasure import routes
from riskcast_service.erasure.schemas import Erasure, ErasureRequest
from riskcast_service.jobs.routes import prune_outputs
from riskcast_service.jobs.schemas import PruneOutputsRequest
from riskcast_service.orm.datasets import Dataset
from riskcast_service.snapshots.cache import INVALIDATES_CACHE

_PATH = "/console/erasure"
router = page_router()
router.dependencies.append(requires_scope("admin"))

Confirmed = Annotated[bool, Form()]


@router.get(_PATH)
def erasure_page(request: Request, session: Transaction, dataset: str = "") -> Response:
    return _page(request, session, dataset=dataset)


@router.post(_PATH, dependencies=[INVALIDATES_CACHE])
def erase(
    request: Request,
    session: Transaction,
    settings: AppSettings,
    dataset: Annotated[str, Form(pattern=NAME_PATTERN)],
    ids: Annotated[str, Form()] = "",
    column: Annotated[str, Form()] = "",
    confirmed: Confirmed = False,
) -> Response:
    def run() -> Erasure:
        fields = {"ids": list(filter(str.strip, ids.splitlines())), "column": column.strip() or None}
        body = validated(ErasureRequest, fields | {"dry_run": not confirmed}, "invalid_request")
        return routes.erase_subjects(session, settings, dataset, body)

    if (result := Result.of(run)).error:
        # The page is shown all the same, which would commit whatever was done before the error.
        session.rollback()
    shown = {"dataset": dataset, "column": column, "ids": "" if confirmed and result.value else ids}
    return _page(request, session, 422 if result.error else 200, erasure=result.value, error=result.error, **shown)


@router.post(f"{_PATH}/outputs")
def prune(
    request: Request, session: Transaction, days: Annotated[int, Form()], confirmed: Confirmed = False
) -> Response:
    body = validated(PruneOutputsRequest, {"older_than_days": days, "dry_run": not confirmed}, "invalid_request")
    return _page(request, session, days=days, pruned=prune_outputs(session, body))


def _page(request: Request, session: Session, status: int = 200, **shown: Any) -> Response:
    blank = {"dataset": "", "column": "", "ids": "", "days": 90, "erasure": None, "error": None, "pruned": None}
    names = session.scalars(select(Dataset.name).order_by(Dataset.name)).all()
    keep_days = request.app.state.settings.keep_outputs_days
    return render_page(request, "erasure.html", status, datasets=names, keep_days=keep_days, **blank | shown)
