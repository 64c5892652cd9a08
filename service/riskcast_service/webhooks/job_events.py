"""The one event that says how a job ended."""

from typing import Any

from sqlalchemy.orm import Session

from riskcast_service.orm.jobs import Job
from riskcast_service.promotion.held_back import HELD_BACK
from riskcast_service.webhooks.outbox import announce


def announce_success(session: Session, job: Job, result: dict[str, Any]) -> None:
    """A refit that is held back is not announced as a success too, and nor is a monitoring job, which nobody awaits."""
    facts = _identity(job) | {name: result.get(name) for name in ("snapshot", "live", "subject_count")}
    if (decision := result.get("decision")) and decision["reason"] in HELD_BACK:
        failed = [check["name"] for check in decision["checks"] if not check["passed"]]
        announce(session, "refit.held_back", reason=decision["reason"], codes=failed, **facts)
    elif job.kind != "monitor":
        announce(session, "job.succeeded", codes=sorted({each["code"] for each in result["warnings"]}), **facts)


def announce_failure(session: Session, job: Job, code: str) -> None:
    announce(session, "job.failed", reason=code, **_identity(job))


def _identity(job: Job) -> dict[str, Any]:
    return {"model": job.model.name, "job": job.id, "kind": job.kind}
