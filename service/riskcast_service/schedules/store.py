"""Schedules in SQL. Every change holds its model's lock, so that each slot fires once."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Select, delete, select
from sqlalchemy.orm import Session

import riskcast
from riskcast_service.audit.store import record
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs import store as jobs
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.joins import store as joins
from riskcast_service.orm.base import now
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.orm.schedules import Schedule, ScheduledRun
from riskcast_service.schedules.schemas import Outcome, ScheduleRequest
from riskcast_service.schedules.slots import next_slot

MAX_RUNS_KEPT = 1000


def get(session: Session, model: Model) -> Schedule:
    if schedule := session.get(Schedule, model.id):
        return schedule
    detail = f"Model {model.name!r} has no schedule. Set one with PUT /v1/models/{model.name}/schedule."
    raise NotFoundError("schedule_not_found", detail)


def put(session: Session, model: Model, *, request: ScheduleRequest) -> Schedule:
    """The same request again changes nothing, so it cannot lose a slot that is due."""
    schedule = session.get(Schedule, model.id) or Schedule(model=model)
    if (schedule.cron, schedule.timezone, schedule.next_run_at is None) != (
        request.cron,
        request.timezone,
        request.paused,
    ):
        # If the clock has been set back, the slots that have fired lie ahead again.
        last = session.scalar(runs(model).limit(1))
        after = max(now(), last.slot) if last else now()
        schedule.cron, schedule.timezone = request.cron, request.timezone
        schedule.next_run_at = None if request.paused else next_slot(request.cron, request.timezone, after)
        session.add(schedule)
        record(session, "schedule_changed", model.name, **request.model_dump())
    return schedule


def delete_schedule(session: Session, model: Model) -> None:
    session.delete(get(session, model))
    record(session, "schedule_deleted", model.name)


def runs(model: Model) -> Select[ScheduledRun]:
    return select(ScheduledRun).filter_by(model_id=model.id).order_by(ScheduledRun.slot.desc())


def due(session: Session, *, moment: datetime) -> Sequence[str]:
    """The names of the models whose next slot is due."""
    return session.scalars(select(Model.name).join(Schedule).where(Schedule.next_run_at <= moment)).all()


def fire(session: Session, model: Model, *, moment: datetime, time_limit: int) -> ScheduledRun | None:
    """Runs the slot that is due, or returns None if another scheduler has. Several missed slots make one run."""
    schedule = session.get(Schedule, model.id, populate_existing=True)
    if schedule is None or schedule.next_run_at is None or schedule.next_run_at > moment:
        return None
    outcome, job = _refit(session, model, time_limit)
    run = ScheduledRun(model_id=model.id, slot=schedule.next_run_at, outcome=outcome, job_id=job, fired_at=moment)
    schedule.next_run_at = next_slot(schedule.cron, schedule.timezone, moment)
    session.add(run)
    if oldest := session.scalar(runs(model).offset(MAX_RUNS_KEPT).limit(1)):
        session.execute(delete(ScheduledRun).where(ScheduledRun.model_id == model.id, ScheduledRun.slot <= oldest.slot))
    return run


def _refit(session: Session, model: Model, time_limit: int) -> tuple[Outcome, str | None]:
    spec = riskcast.Spec.model_validate(model.spec)
    try:
        inputs = joins.lock_inputs(session, dataset=model.dataset, version=None, joins=spec.joins)
    except NotFoundError:
        return "no_data", None
    if _last_fitted(session, model) == (_hashes(*inputs), spec):
        return "unchanged", None
    arguments = {"spec": model.spec, "seed": 0}
    return "queued", jobs.add(
        session, model, kind="refit", inputs=inputs, arguments=arguments, time_limit=time_limit
    ).id


def _last_fitted(session: Session, model: Model) -> tuple[list[str], riskcast.Spec] | None:
    """The data's hashes and the spec of the newest refit under way, or else of the newest snapshot."""
    unfinished = select(Job).where(Job.model_id == model.id, Job.kind == "refit", Job.state.in_(UNFINISHED))
    if job := session.scalar(unfinished.order_by(Job.created_at.desc()).limit(1)):
        version = session.get_one(DatasetVersion, job.dataset_version_id)
        hashes = _hashes(version, joins.pinned(session, job_id=job.id))
        return hashes, riskcast.Spec.model_validate(job.arguments["spec"])
    snapshot = session.scalar(select(Snapshot).filter_by(model_id=model.id).order_by(Snapshot.version.desc()).limit(1))
    if snapshot is None:
        return None
    hashes = _hashes(snapshot.dataset_version, joins.pinned(session, job_id=snapshot.job_id))
    return hashes, riskcast.load(snapshot.content).spec


def _hashes(main: DatasetVersion, joined: Sequence[DatasetVersion]) -> list[str]:
    return [main.content_hash, *sorted(f"{each.dataset.name} {each.content_hash}" for each in joined)]
