from datetime import datetime
from functools import partial
from typing import Annotated, Any

from fastapi import Query
from pydantic import BaseModel
from sqlalchemy import select

from riskcast_service.audit.store import Action
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NAME_PATTERN, Page, Paging, Transaction
from riskcast_service.orm.access import AuditEntry

router = api_router("audit")


class AuditView(BaseModel):
    at: datetime
    actor: str
    request_id: str | None
    action: Action
    target: str
    """The name of the model, dataset or key."""
    detail: dict[str, Any]


@router.get("/audit", openapi_extra=requires_scope("admin"))
def list_audit(
    session: Transaction,
    paging: Paging,
    target: Annotated[str | None, Query(pattern=NAME_PATTERN)] = None,
    action: Action | None = None,
) -> Page[AuditView]:
    """Who changed what, newest first."""
    filters = {name: value for name, value in {"target": target, "action": action}.items() if value}
    query = select(AuditEntry).filter_by(**filters).order_by(AuditEntry.id.desc())
    return paging.paginate(session, query, partial(AuditView.model_validate, from_attributes=True))
