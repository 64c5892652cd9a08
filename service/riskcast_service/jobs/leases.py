"""Jobs as runners see them.

A runner claims a job in one statement, which gives it a lease that it must keep renewing. Every later write checks the
attempt number, so a job that is delivered twice, or whose runner stalls, still stores one result.
"""

from datetime import timedelta
from typing import Any

import structlog
from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job
from riskcast_service.webhooks.job_events import announce_failure, announce_success

MAX_LOSSES = 3
_QUEUED = {"state": "queued", "progress": 0.0, "stage": None}
log = structlog.get_logger()


class LeaseLostError(Exception):
    """The job was cancelled or given to another runner, so this attempt must store nothing."""


def count_queued(session: Session) -> int:
    return session.scalars(select(func.count(Job.id)).filter_by(state="queued")).one()


def count_awaited(session: Session) -> int:
    """The queued jobs that someone waits for, which monitoring's are not."""
    return session.scalars(select(func.count(Job.id)).where(Job.state == "queued", Job.kind != "monitor")).one()


def claim(session: Session, *, runner: str, lease: timedelta) -> Job | None:
    """Marks the oldest queued job as running, and returns it. Monitoring jobs, which nobody waits for, go last."""
    oldest = select(Job.id).filter_by(state="queued").order_by(Job.kind == "monitor", Job.created_at).limit(1)
    # Looking first spares SQLite a write lock on every idle poll.
    if session.scalar(oldest) is None:
        return None
    claiming = update(Job).where(
        Job.id == oldest.with_for_update(skip_locked=True).scalar_subquery(), Job.state == "queued"
    )
    running = claiming.values(
        state="running", runner=runner, attempt=Job.attempt + 1, started_at=now(), lease_expires_at=now() + lease
    )
    claimed = session.scalar(running.returning(Job.id))
    return session.get(Job, claimed, populate_existing=True) if claimed else None


def renew(session: Session, job: Job, *, lease: timedelta, progress: float, stage: str) -> None:
    _update_if_leased(session, job, lease_expires_at=now() + lease, progress=progress, stage=stage)


def lock(session: Session, job: Job) -> None:
    """Locks the job's row, so that nobody can claim or cancel it until the commit."""
    _update_if_leased(session, job, stage="storing")


def succeed(session: Session, job: Job, *, result: dict[str, Any]) -> None:
    _update_if_leased(session, job, state="succeeded", result=result, progress=1.0, stage=None, finished_at=now())
    announce_success(session, job, result)


def fail(session: Session, job: Job, *, code: str, detail: str) -> None:
    _update_if_leased(session, job, state="failed", error={"code": code, "detail": detail}, finished_at=now())
    _report_failure(session, job, code)


def release(session: Session, *, runner: str) -> None:
    """Requeues the jobs of a runner that is shutting down. This does not count as a lost attempt."""
    session.execute(update(Job).filter_by(runner=runner, state="running").values(_QUEUED))


def requeue_expired(session: Session) -> None:
    """Requeues jobs whose lease has expired, and fails those that have lost `MAX_LOSSES` runners."""
    expired = (Job.state == "running", Job.lease_expires_at < now())
    if session.scalar(select(Job.id).where(*expired).limit(1)) is None:
        return
    detail = (
        f"The process running this job ended {MAX_LOSSES} times, most likely for lack of memory. "
        "Give it more, or fit fewer rows or terms."
    )
    failed = {"state": "failed", "error": {"code": "runner_lost", "detail": detail}, "finished_at": now()}
    lost = update(Job).where(*expired).values(losses=Job.losses + 1)
    for job_id in session.scalars(lost.where(Job.losses + 1 >= MAX_LOSSES).values(failed).returning(Job.id)).all():
        _report_failure(session, session.get_one(Job, job_id), "runner_lost")
    for job_id in session.scalars(lost.where(Job.losses + 1 < MAX_LOSSES).values(_QUEUED).returning(Job.id)):
        log.warning("job_requeued", job=job_id)


def _report_failure(session: Session, job: Job, code: str) -> None:
    announce_failure(session, job, code)
    log.warning("job_failed", job=job.id, code=code)


def _update_if_leased(session: Session, job: Job, **values: Any) -> None:
    leased = update(Job).filter_by(id=job.id, attempt=job.attempt, state="running")
    if session.scalar(leased.values(values).returning(Job.id)) is None:
        raise LeaseLostError
