"""Probes for a load balancer or an orchestrator."""

from typing import Literal

from fastapi import APIRouter, Request
from pydantic import BaseModel
from sqlalchemy import select

from riskcast_service.dependencies import Transaction
from riskcast_service.errors import ERROR_RESPONSES
from riskcast_service.jobs import presence
from riskcast_service.orm.schedules import Schedule

Fault = Literal["broker_unavailable", "broker_misconfigured", "no_worker", "no_scheduler"]

router = APIRouter(prefix="/health", tags=["health"], responses=ERROR_RESPONSES)


class Liveness(BaseModel):
    status: Literal["ok"]


class Readiness(BaseModel):
    status: Literal["ok", "degraded"]
    """`degraded` means that scores are served and jobs accepted, but jobs or schedules must wait."""
    faults: list[Fault]
    """`broker_misconfigured` comes with `broker_unavailable` if waiting will not help. The log says why."""


@router.head("/live", include_in_schema=False)
@router.get("/live")
async def live() -> Liveness:
    """The process answers."""
    return Liveness(status="ok")


@router.head("/ready", include_in_schema=False)
@router.get("/ready")
def ready(request: Request, session: Transaction) -> Readiness:
    """200 while the process can score, which needs the database alone; otherwise 503."""
    alive, broker = presence.count_alive(session), request.app.state.broker
    scheduled = session.scalar(select(Schedule.model_id).where(Schedule.next_run_at.is_not(None)).limit(1))
    broker_fault = broker and broker.fault()
    checks: dict[Fault, object] = {
        "broker_unavailable": broker_fault,
        "broker_misconfigured": broker_fault and broker_fault.code == "broker_misconfigured",
        "no_worker": not alive["worker"],
        "no_scheduler": scheduled and not alive["scheduler"],
    }
    faults = [fault for fault, present in checks.items() if present]
    return Readiness(status="degraded" if faults else "ok", faults=faults)
