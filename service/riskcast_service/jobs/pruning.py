"""Deletes the files of old batches and provisions. Their jobs stay, with their totals."""

from collections import defaultdict
from datetime import timedelta

from sqlalchemy import delete, exists, select, update
from sqlalchemy.orm import Session

from riskcast_service.audit.store import record
from riskcast_service.jobs import outputs
from riskcast_service.jobs.schemas import PrunedOutput
from riskcast_service.models import store as models
from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job, JobOutput
from riskcast_service.orm.models import Model

# Deleting a large file takes seconds, during which SQLite lets nobody else write.
_JOBS_PER_SWEEP = 1


def prune_outputs(
    session: Session, *, older_than_days: int, model: str | None = None, dry_run: bool = False, limit: int | None = None
) -> list[PrunedOutput]:
    """Those of jobs that finished over this many days ago, oldest first."""
    query = (
        select(Job.id, Job.kind, Model.name, Job.finished_at)
        .join(Model)
        .where(Job.finished_at <= now() - timedelta(days=older_than_days), exists().where(JobOutput.job_id == Job.id))
        .order_by(Job.finished_at)
    )
    if model:
        query = query.where(Job.model_id == models.get(session, name=model).id)
    pruned, by_model = [], defaultdict[str, list[PrunedOutput]](list)
    for job_id, kind, name, finished_at in session.execute(query.limit(limit)).all():
        size = sum(outputs.sizes(session, job_id=job_id).values())
        if dry_run or delete_output(session, job_id=job_id):
            pruned.append(PrunedOutput(job=job_id, kind=kind, model=name, finished_at=finished_at, bytes=size))
            by_model[name].append(pruned[-1])
    if not dry_run:
        for name, own in by_model.items():
            jobs, size = [each.job for each in own], sum(each.bytes for each in own)
            record(session, "outputs_pruned", name, jobs=jobs, bytes=size, older_than_days=older_than_days)
    return pruned


def prune_expired(session: Session, *, keep_days: int | None) -> None:
    """For maintenance, under the setting `keep_outputs_days`."""
    if keep_days:
        session.info["actor"] = "retention"
        prune_outputs(session, older_than_days=keep_days, limit=_JOBS_PER_SWEEP)


def delete_output(session: Session, *, job_id: str) -> bool:
    """Returns False if another process has just done so."""
    marking = update(Job).filter_by(id=job_id, outputs_pruned_at=None).values(outputs_pruned_at=now())
    if session.scalar(marking.returning(Job.id)) is None:
        return False
    session.execute(delete(JobOutput).filter_by(job_id=job_id))
    return True
