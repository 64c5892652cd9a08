from datetime import datetime
from functools import partial
from typing import Annotated, Any

from fastapi import Query
from pydantic import BaseModel
from sqlalchemy import select

from riskcast_service.audit.store import Action
from riskcast_service.gate import gated_router, needs
from riskcast_service.orm import AuditEntry
from riskcast_service.parameters import NAME_PATTERN, Page, Paging, Transaction

router = gated_router("audit")


class AuditView(BaseModel):
    at: datetime
    actor: str
    request_id: str | None
    action: Action
    target: str
    """The name of the model, dataset or key."""
    detail: dict[str, Any]


@router.get("/audit", openapi_extra=needs("admin"))
def list_audit(
    session: Transaction,
    paging: Paging,
    target: Annotated[str | None, Query(pattern=NAME_PATTERN)] = None,
    action: Action | None = None,
) -> Page[AuditView]:
    """Who changed what, newest first."""
    wanted = {name: value for name, value in {"target": target, "action": action}.items() if value}
    query = select(AuditEntry).filter_by(**wanted).order_by(AuditEntry.id.desc())
    return paging.of(session, query, partial(AuditView.model_validate, from_attributes=True))
