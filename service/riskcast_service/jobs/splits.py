"""Parts of a running job, offered to whichever runners are free.

A part gives the same result wherever it runs, so it needs no lease: the job's own runner redoes any that is missing.
"""

from sqlalchemy import delete, exists, func, select, update
from sqlalchemy.orm import Session

import riskcast
from riskcast.numerics.fan_out import FanOut
from riskcast_service.database import insert_if_absent
from riskcast_service.orm import Job, JobPart, JobSplit

_MOST_HANDS = 32
_CURRENT = exists().where(Job.id == JobSplit.job_id, Job.attempt == JobSplit.attempt, Job.state == "running")
# During an upgrade, another version of the code might give other numbers.
_OPEN = (_CURRENT, JobSplit.taken < JobSplit.parts, JobSplit.package_version == riskcast.__version__)


def offer(session: Session, job: Job, split: FanOut) -> str:
    offered = JobSplit(
        job_id=job.id, attempt=job.attempt, package_version=riskcast.__version__, parts=split.count, shared=split.shared
    )
    session.add(offered)
    session.flush()
    return offered.id


def find_open(session: Session) -> JobSplit | None:
    return session.scalar(select(JobSplit).where(*_OPEN).order_by(JobSplit.taken - JobSplit.parts).limit(1))


def is_current(session: Session, *, split_id: str) -> bool:
    return session.scalar(select(JobSplit.id).where(JobSplit.id == split_id, _CURRENT)) is not None


def hands_wanted(session: Session) -> int:
    return min(session.scalar(select(func.sum(JobSplit.parts - JobSplit.taken)).where(*_OPEN)) or 0, _MOST_HANDS)


def take(session: Session, *, split_id: str) -> int | None:
    """The next part that nobody has begun."""
    taking = update(JobSplit).where(JobSplit.id == split_id, *_OPEN).values(taken=JobSplit.taken + 1)
    return session.scalar(taking.returning(JobSplit.taken - 1).execution_options(synchronize_session=False))


def keep(session: Session, *, split_id: str, position: int, result: bytes) -> None:
    if session.scalar(select(JobSplit.id).filter_by(id=split_id).with_for_update(key_share=True, read=True)):
        insert_if_absent(session, JobPart, split_id=split_id, position=position, result=result)


def results(session: Session, *, split_id: str, start: int) -> dict[int, bytes]:
    kept = select(JobPart.position, JobPart.result).where(JobPart.split_id == split_id, JobPart.position >= start)
    return dict(session.execute(kept).all())


def sweep(session: Session) -> None:
    if session.scalar(select(JobSplit.id).where(~_CURRENT).limit(1)):
        session.execute(delete(JobSplit).where(~_CURRENT).execution_options(synchronize_session=False))
