from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from riskcast_service.database import insert_if_absent
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm import Job, Model, Promotion, Snapshot, now


def get(session: Session, *, name: str, lock: bool = False) -> Model:
    """`lock` holds the model's row until the commit, on SQLite too, which has no SELECT FOR UPDATE."""
    locking = update(Model).filter_by(name=name).values(snapshots_made=Model.snapshots_made).returning(Model)
    if model := session.scalar(locking if lock else select(Model).filter_by(name=name)):
        return model
    raise NotFoundError("model_not_found", f"There is no model {name!r}. Define it with PUT /v1/models/{name}.")


def put(session: Session, *, name: str, spec: ModelSpec) -> tuple[Model, bool]:
    """The model, and whether it is new."""
    fields = {"dataset": spec.dataset, "spec": spec.model_dump(mode="json")}
    created = insert_if_absent(session, Model, name=name, **fields)
    if not created:
        session.execute(update(Model).filter_by(name=name).values(updated_at=now(), **fields))
    return get(session, name=name), created


def delete_model(session: Session, *, name: str, with_snapshots: bool) -> None:
    model = get(session, name=name, lock=True)
    if job := session.scalar(select(Job.id).where(Job.model_id == model.id, Job.state.in_(UNFINISHED))):
        raise ConflictError("in_use", f"Job {job} belongs to this model. Wait for it, or cancel it.")
    if not with_snapshots and session.scalar(select(Snapshot.id).filter_by(model_id=model.id).limit(1)):
        raise ConflictError("in_use", "The model has snapshots. To delete them too, add ?with_snapshots=true.")
    session.execute(delete(Promotion).filter_by(model_id=model.id))
    session.execute(delete(Model).filter_by(id=model.id))
