"""Jobs as runners see them. A claim is one statement, and every later write is guarded by its attempt number."""

from datetime import timedelta
from typing import Any

import structlog
from sqlalchemy import func, select, update
from sqlalchemy.orm import Session

from riskcast_service.orm import Job, now

MOST_LOSSES = 3
_QUEUED = {"state": "queued", "progress": 0.0, "stage": None}
log = structlog.get_logger()


class LeaseLostError(Exception):
    """The job was cancelled or given to another runner, so this attempt must leave no trace."""


def queued(session: Session) -> int:
    return session.scalars(select(func.count(Job.id)).filter_by(state="queued")).one()


def claim(session: Session, *, runner: str, lease: timedelta) -> Job | None:
    """The oldest queued job, now running."""
    oldest = select(Job.id).filter_by(state="queued").order_by(Job.created_at).limit(1)
    # Looking first spares SQLite a write lock on every idle poll.
    if session.scalar(oldest) is None:
        return None
    taking = update(Job).where(
        Job.id == oldest.with_for_update(skip_locked=True).scalar_subquery(), Job.state == "queued"
    )
    running = taking.values(
        state="running", runner=runner, attempt=Job.attempt + 1, started_at=now(), lease_expires_at=now() + lease
    )
    claimed = session.scalar(running.returning(Job.id))
    return session.get(Job, claimed, populate_existing=True) if claimed else None


def renew(session: Session, job: Job, *, lease: timedelta, progress: float, stage: str) -> None:
    _guarded(session, job, lease_expires_at=now() + lease, progress=progress, stage=stage)


def hold(session: Session, job: Job) -> None:
    """Until the commit, nobody else can take or cancel the job."""
    _guarded(session, job, stage="storing")


def succeed(session: Session, job: Job, *, result: dict[str, Any]) -> None:
    _guarded(session, job, state="succeeded", result=result, progress=1.0, stage=None, finished_at=now())


def fail(session: Session, job: Job, *, code: str, detail: str) -> None:
    _guarded(session, job, state="failed", error={"code": code, "detail": detail}, finished_at=now())
    log.warning("job_failed", job=job.id, code=code)


def hand_back(session: Session, *, runner: str) -> None:
    """A runner that is told to stop has stored nothing yet, and its jobs are not to blame."""
    session.execute(update(Job).filter_by(runner=runner, state="running").values(_QUEUED))


def sweep(session: Session) -> None:
    """Queue again the jobs whose runner fell silent, and give up on those that keep losing theirs."""
    expired = (Job.state == "running", Job.lease_expires_at < now())
    if session.scalar(select(Job.id).where(*expired).limit(1)) is None:
        return
    detail = (
        f"The process running this job ended {MOST_LOSSES} times, most likely for lack of memory. "
        "Give it more, or fit fewer rows or terms."
    )
    given_up = {"state": "failed", "error": {"code": "runner_lost", "detail": detail}, "finished_at": now()}
    lost = update(Job).where(*expired).values(losses=Job.losses + 1)
    for job_id in session.scalars(lost.where(Job.losses + 1 >= MOST_LOSSES).values(given_up).returning(Job.id)):
        log.warning("job_failed", job=job_id, code="runner_lost")
    for job_id in session.scalars(lost.where(Job.losses + 1 < MOST_LOSSES).values(_QUEUED).returning(Job.id)):
        log.warning("job_requeued", job=job_id)


def _guarded(session: Session, job: Job, **values: Any) -> None:
    still_ours = update(Job).filter_by(id=job.id, attempt=job.attempt, state="running")
    if session.scalar(still_ours.values(values).returning(Job.id)) is None:
        raise LeaseLostError
