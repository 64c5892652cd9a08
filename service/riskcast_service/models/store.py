from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name, insert_if_absent
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Promotion, Snapshot


def get(session: Session, *, name: str, lock: bool = False) -> Model:
    if model := find_by_name(session, Model, name, lock=lock):
        return model
    raise NotFoundError("model_not_found", f"There is no model {name!r}. Define it with PUT /v1/models/{name}.")


def put(session: Session, *, name: str, spec: ModelSpec) -> tuple[Model, bool]:
    """The model, and whether it is new."""
    fields = {"dataset": spec.dataset, "spec": spec.model_dump(mode="json")}
    created = insert_if_absent(session, Model, name=name, **fields)
    model = get(session, name=name, lock=True)
    if created or ModelSpec.model_validate(model.spec) != spec:
        session.execute(update(Model).filter_by(name=name).values(updated_at=now(), **fields))
        record(session, "spec_changed", name, spec=spec.model_dump(mode="json", exclude_defaults=True))
    return model, created


def delete_model(session: Session, *, name: str, with_snapshots: bool) -> None:
    model = get(session, name=name, lock=True)
    if job := session.scalar(select(Job.id).where(Job.model_id == model.id, Job.state.in_(UNFINISHED))):
        raise ConflictError("in_use", f"Job {job} belongs to this model. Wait for it, or cancel it.")
    if not with_snapshots and session.scalar(select(Snapshot.id).filter_by(model_id=model.id).limit(1)):
        raise ConflictError("in_use", "The model has snapshots. To delete them too, add ?with_snapshots=true.")
    session.execute(delete(Promotion).filter_by(model_id=model.id))
    session.execute(delete(Model).filter_by(id=model.id))
    record(session, "model_deleted", name)
