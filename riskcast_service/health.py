"""Probes for a load balancer or an orchestrator."""

from fastapi import APIRouter
from pydantic import BaseModel
from sqlalchemy import select

from riskcast_service.errors import DOCUMENTED
from riskcast_service.orm import Model
from riskcast_service.parameters import Transaction

router = APIRouter(prefix="/health", tags=["health"], responses=DOCUMENTED)


class Health(BaseModel):
    status: str


@router.get("/live")
async def live() -> Health:
    """The process answers."""
    return Health(status="ok")


@router.get("/ready")
def ready(session: Transaction) -> Health:
    """The database answers too; otherwise 503."""
    session.execute(select(Model.id).limit(1))
    return Health(status="ok")
