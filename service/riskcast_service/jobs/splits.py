"""Parts of a running job, which any idle runner may claim.

A part gives the same result wherever it runs, so it needs no lease: the job's own runner redoes any that is missing.
"""

from sqlalchemy import delete, exists, func, select, update
from sqlalchemy.orm import Session

import riskcast
from riskcast.numerics.fan_out import FanOut
from riskcast_service.database import insert_if_absent
from riskcast_service.orm.jobs import Job, JobPart, JobSplit

_MAX_EXTRA_RUNNERS = 32
_CURRENT = exists().where(Job.id == JobSplit.job_id, Job.attempt == JobSplit.attempt, Job.state == "running")
# During an upgrade, another version of the code might give other numbers.
_OPEN = (_CURRENT, JobSplit.taken < JobSplit.parts, JobSplit.package_version == riskcast.__version__)


def create(session: Session, job: Job, split: FanOut) -> str:
    row = JobSplit(
        job_id=job.id, attempt=job.attempt, package_version=riskcast.__version__, parts=split.count, shared=split.shared
    )
    session.add(row)
    session.flush()
    return row.id


def find_open(session: Session) -> JobSplit | None:
    return session.scalar(select(JobSplit).where(*_OPEN).order_by(JobSplit.taken - JobSplit.parts).limit(1))


def is_current(session: Session, *, split_id: str) -> bool:
    return session.scalar(select(JobSplit.id).where(JobSplit.id == split_id, _CURRENT)) is not None


def count_unclaimed_parts(session: Session) -> int:
    return min(session.scalar(select(func.sum(JobSplit.parts - JobSplit.taken)).where(*_OPEN)) or 0, _MAX_EXTRA_RUNNERS)


def claim_part(session: Session, *, split_id: str) -> int | None:
    """Claims the next part and returns its position, or None if none is left."""
    claiming = update(JobSplit).where(JobSplit.id == split_id, *_OPEN).values(taken=JobSplit.taken + 1)
    return session.scalar(claiming.returning(JobSplit.taken - 1).execution_options(synchronize_session=False))


def save_result(session: Session, *, split_id: str, position: int, result: bytes) -> None:
    if session.scalar(select(JobSplit.id).filter_by(id=split_id).with_for_update(key_share=True, read=True)):
        insert_if_absent(session, JobPart, split_id=split_id, position=position, result=result)


def results(session: Session, *, split_id: str, start: int) -> dict[int, bytes]:
    query = select(JobPart.position, JobPart.result).where(JobPart.split_id == split_id, JobPart.position >= start)
    return dict(session.execute(query).all())


def delete_stale(session: Session) -> None:
    if session.scalar(select(JobSplit.id).where(~_CURRENT).limit(1)):
        session.execute(delete(JobSplit).where(~_CURRENT).execution_options(synchronize_session=False))
