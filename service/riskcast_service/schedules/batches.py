"""The batch that follows a scheduled refit. It scores only data that a refit has read and found sound."""

from collections.abc import Sequence
from hashlib import sha256

import orjson
from sqlalchemy import select
from sqlalchemy.orm import Session

import riskcast
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs.schemas import BatchRequest
from riskcast_service.jobs.submission import add_batch
from riskcast_service.joins.live import series_fault
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Promotion, Snapshot
from riskcast_service.orm.schedules import Schedule
from riskcast_service.promotion.schemas import Decision
from riskcast_service.schedules.schemas import BatchOutcome, ScheduledBatch
from riskcast_service.snapshots import store as snapshots

Inputs = tuple[DatasetVersion, Sequence[DatasetVersion]]


def queue(
    session: Session, schedule: Schedule, refit: Snapshot, inputs: Inputs, *, time_limit: int
) -> tuple[BatchOutcome, str | None]:
    """Has the live snapshot score `inputs`, which are what `refit` was fitted to. The model must be locked."""
    live = snapshots.last_promotion(session, schedule.model)
    if live is None:
        return "held_back", None
    if objection := _objection(refit, live):
        return objection, None
    batch, (version, joined) = ScheduledBatch.model_validate(schedule.batch), inputs
    # A series in new units suits the refit, but would mislead an earlier snapshot, and a pinned one is not checked.
    if any(series_fault(session, live.snapshot, each) for each in joined):
        return "data_alarm", None
    try:
        if batch.dataset not in (None, version.dataset.name):
            version = datasets.get_version(session, name=batch.dataset, version=None)
        hashes = [version.content_hash, *sorted(each.content_hash for each in joined)]
        digest = sha256(orjson.dumps([live.snapshot_id, hashes, schedule.batch])).hexdigest()
        if digest == schedule.batch_digest and not _came_to_nothing(session, schedule.batch_job_id):
            return "unchanged", None
        request = _request(batch, live.snapshot, version, joined)
        job = add_batch(
            session, schedule.model, request, time_limit=min(batch.time_limit_seconds or time_limit, time_limit)
        )
    except NotFoundError:
        return "no_data", None
    schedule.batch_digest, schedule.batch_job_id = digest, job.id
    return "queued", job.id


def _objection(refit: Snapshot, live: Promotion) -> BatchOutcome | None:
    """Why the refit's data must not be scored, if they must not."""
    is_live, decision = live.snapshot_id == refit.id, Decision.of(refit)
    if decision is None or (is_live and live.reason == "requested"):
        return None if is_live else "held_back"
    # One that only awaits a person's approval has sound data, which the live snapshot may score.
    if not is_live and not (decision.reason == "manual" and all(check.passed for check in decision.checks)):
        return "held_back"
    # Under the rules `manual` and `always`, an alarm fails no check.
    return "data_alarm" if any(not alarm.accepted for alarm in decision.alarms or ()) else None


def _came_to_nothing(session: Session, job_id: str | None) -> bool:
    """A job that has been deleted was dealt with, and is not run again."""
    return session.scalar(select(Job.state).filter_by(id=job_id)) in ("failed", "cancelled")


def _request(
    batch: ScheduledBatch, snapshot: Snapshot, version: DatasetVersion, joined: Sequence[DatasetVersion]
) -> BatchRequest:
    """Every version is pinned, since one that arrived during the refit has not been checked."""
    # A live snapshot from an older spec may not join all that the refit did.
    names = {join.dataset for join in riskcast.load(snapshot.content).spec.joins}
    pins = [{"dataset": each.dataset.name, "version": each.version} for each in joined if each.dataset.name in names]
    pinned = {"dataset": version.dataset.name, "dataset_version": version.version, "joined": pins}
    return BatchRequest.model_validate(batch.model_dump() | pinned | {"snapshot": snapshot.version})
