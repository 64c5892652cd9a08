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
from riskcast_service.schedules import batches
from riskcast_service.schedules.schemas import ScheduleRequest
from riskcast_service.schedules.slots import next_slot
from riskcast_service.webhooks.outbox import announce

ACTOR = "schedule"
MAX_RUNS_KEPT = 1000


def get(session: Session, model: Model) -> Schedule:
    if schedule := session.get(Schedule, model.id):
        return schedule
    detail = f"Model {model.name!r} has no schedule. Set one with PUT /v1/models/{model.name}/schedule."
    raise NotFoundError("schedule_not_found", detail)


def put(session: Session, model: Model, *, request: ScheduleRequest) -> Schedule:
    """A request with the same timing cannot lose a slot that is due."""
    schedule = session.get(Schedule, model.id) or Schedule(model=model)
    timing = (schedule.cron, schedule.timezone, schedule.next_run_at is None)
    batch = request.batch.model_dump(mode="json") if request.batch else None
    if is_retimed := timing != (request.cron, request.timezone, request.paused):
        # If the clock has been set back, the slots that have fired lie ahead again.
        last = session.scalar(runs(model).limit(1))
        after = max(now(), last.slot) if last else now()
        schedule.cron, schedule.timezone = request.cron, request.timezone
        schedule.next_run_at = None if request.paused else next_slot(request.cron, request.timezone, after)
    if is_retimed or schedule.batch != batch:
        schedule.batch = batch
        session.add(schedule)
        record(session, "schedule_changed", model.name, **request.model_dump(mode="json", exclude_none=True))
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
    run = ScheduledRun(model_id=model.id, slot=schedule.next_run_at, fired_at=moment)
    _start(session, schedule, run, time_limit)
    schedule.next_run_at = next_slot(schedule.cron, schedule.timezone, moment)
    session.add(run)
    _announce_missing_data(session, model, run)
    if oldest := session.scalar(runs(model).offset(MAX_RUNS_KEPT).limit(1)):
        session.execute(delete(ScheduledRun).where(ScheduledRun.model_id == model.id, ScheduledRun.slot <= oldest.slot))
    return run


def follow_refit(session: Session, job: Job, *, time_limit: int) -> None:
    """Queues the batch of a run that awaits this refit, in the transaction that has stored its snapshot."""
    awaiting = select(ScheduledRun).filter_by(model_id=job.model_id, awaited_job_id=job.id)
    run = session.scalar(awaiting.order_by(ScheduledRun.slot).limit(1))
    if run is None or (schedule := session.get(Schedule, job.model_id)) is None or schedule.batch is None:
        return
    session.info["actor"] = ACTOR
    refit = session.scalars(select(Snapshot).filter_by(job_id=job.id)).one()
    inputs = refit.dataset_version, joins.pinned(session, job_id=job.id)
    run.batch_outcome, run.batch_job_id = batches.queue(session, schedule, refit, inputs, time_limit=time_limit)
    _announce_missing_data(session, schedule.model, run)


def _start(session: Session, schedule: Schedule, run: ScheduledRun, time_limit: int) -> None:
    model, spec = schedule.model, riskcast.Spec.model_validate(schedule.model.spec)
    try:
        inputs = joins.lock_inputs(session, dataset=model.dataset, version=None, joins=spec.joins)
    except NotFoundError:
        run.outcome = "no_data"
        return
    last = _last_refit(session, model)
    if last is None or _fitted_to(session, last) != (_hashes(*inputs), spec):
        arguments = {"spec": model.spec, "seed": 0}
        job = jobs.add(session, model, kind="refit", inputs=inputs, arguments=arguments, time_limit=time_limit)
        run.outcome, run.job_id, run.awaited_job_id = "queued", job.id, job.id
        return
    # The batch may still be owed, if someone refitted by hand or has since promoted what was held back.
    run.outcome = "unchanged"
    if isinstance(last, Job):
        run.awaited_job_id = last.id
    elif schedule.batch is not None:
        run.batch_outcome, run.batch_job_id = batches.queue(session, schedule, last, inputs, time_limit=time_limit)


def _announce_missing_data(session: Session, model: Model, run: ScheduledRun) -> None:
    """Only for the first of several such runs, which may come every minute."""
    if "no_data" in (run.outcome, run.batch_outcome):
        before = session.scalar(runs(model).where(ScheduledRun.slot < run.slot).limit(1))
        if before is None or "no_data" not in (before.outcome, before.batch_outcome):
            announce(session, "schedule.no_data", model=model.name, kind="batch" if run.batch_outcome else "refit")


def _last_refit(session: Session, model: Model) -> Job | Snapshot | None:
    """The newest that is under way, or else the newest snapshot."""
    unfinished = select(Job).where(Job.model_id == model.id, Job.kind == "refit", Job.state.in_(UNFINISHED))
    newest = select(Snapshot).filter_by(model_id=model.id).order_by(Snapshot.version.desc())
    return session.scalar(unfinished.order_by(Job.created_at.desc()).limit(1)) or session.scalar(newest.limit(1))


def _fitted_to(session: Session, refit: Job | Snapshot) -> tuple[list[str], riskcast.Spec]:
    """The data's hashes, and the spec."""
    if isinstance(refit, Job):
        job_id, spec = refit.id, riskcast.Spec.model_validate(refit.arguments["spec"])
    else:
        job_id, spec = refit.job_id, riskcast.load(refit.content).spec
    version = session.get_one(DatasetVersion, refit.dataset_version_id)
    return _hashes(version, joins.pinned(session, job_id=job_id)), spec


def _hashes(main: DatasetVersion, joined: Sequence[DatasetVersion]) -> list[str]:
    return [main.content_hash, *sorted(f"{each.dataset.name} {each.content_hash}" for each in joined)]
