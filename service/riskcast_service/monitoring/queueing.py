"""When a monitoring job is due. It reads the latest data when it runs, so it pins no version and blocks no deletion."""

from hashlib import sha256

from sqlalchemy import Select, delete, func, select
from sqlalchemy.orm import Session

from riskcast import Spec
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.monitoring import store
from riskcast_service.orm.datasets import Dataset, DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Promotion
from riskcast_service.orm.monitoring import Monitor

JOBS_KEPT = 10


def jobs(model: Model) -> Select[Job]:
    return select(Job).filter_by(model_id=model.id, kind="monitor").order_by(Job.created_at.desc())


def changed_inputs(session: Session, model: Model | None = None) -> dict[str, str]:
    """By model, or for this one: a digest of what a job would read, where no job has been queued for that.

    A model counts once data have arrived after it first went live.
    """
    newest = select(Dataset.name, func.max(DatasetVersion.version), func.max(DatasetVersion.created_at))
    latest = {name: (number, at) for name, number, at in session.execute(newest.join(Dataset).group_by(Dataset.name))}
    went_live = select(func.min(Promotion.created_at)).filter_by(model_id=Model.id).scalar_subquery()
    columns = (Model.name, Model.dataset, Model.spec["joins"], Model.updated_at, Model.promotion, went_live)
    query, found = select(*columns, Monitor.inputs, Monitor.as_of).outerjoin_from(Model, Monitor), {}
    for name, dataset, joins, updated_at, rule, live_since, inputs, as_of in session.execute(
        query.where(Model.id == model.id) if model else query
    ):
        if live_since and dataset in latest and (as_of or latest[dataset][1] > live_since):
            versions = [latest.get(each) for each in (dataset, *(join["dataset"] for join in joins or ()))]
            if (digest := sha256(repr((versions, updated_at, rule)).encode()).hexdigest()) != inputs:
                found[name] = digest
    return found


def next_due(session: Session) -> str | None:
    """A model's name. None while any monitoring job waits, so that they are queued one at a time."""
    if not (changed := changed_inputs(session)):
        return None
    unfinished = select(Model.name, Job.state).join(Job).where(Job.kind == "monitor", Job.state.in_(UNFINISHED))
    busy = session.execute(unfinished).all()
    if any(state == "queued" for _, state in busy):
        return None
    return min(changed.keys() - {name for name, _ in busy}, default=None)


def queue_if_due(session: Session, model: Model, *, time_limit: int) -> None:
    """`model` must be locked."""
    if digest := changed_inputs(session, model).get(model.name):
        if Spec.model_validate(model.spec).on_calendar:
            queue(session, model, time_limit=time_limit)
        else:
            store.for_change(session, model).inputs = digest


def queue(session: Session, model: Model, *, time_limit: int) -> Job:
    """A new job, or the one that is waiting already. `model` must be locked."""
    if digest := changed_inputs(session, model).get(model.name):
        store.for_change(session, model).inputs = digest
    if waiting := session.scalar(jobs(model).filter_by(state="queued").limit(1)):
        return waiting
    old = jobs(model).where(Job.state.not_in(UNFINISHED)).offset(JOBS_KEPT - 1).with_only_columns(Job.id)
    session.execute(delete(Job).where(Job.id.in_(session.scalars(old).all())))
    job = Job(
        kind="monitor", model=model, arguments={}, time_limit_seconds=time_limit, requested_by=session.info["actor"]
    )
    session.add(job)
    session.flush()
    session.info["queued"] = True
    return job
