from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session

from riskcast.errors import counted
from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name, insert_if_absent
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.models.schemas import ModelSpec
from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import DeletedModel, Model, Promotion, Snapshot
from riskcast_service.records import store as records


def get(session: Session, *, name: str, lock: bool = False) -> Model:
    if model := find_by_name(session, Model, name, lock=lock):
        return model
    raise NotFoundError("model_not_found", f"There is no model {name!r}. Define it with PUT /v1/models/{name}.")


def put(session: Session, *, name: str, spec: ModelSpec) -> tuple[Model, bool]:
    """The model, and whether it is new."""
    fields = {"dataset": spec.dataset, "spec": spec.model_dump(mode="json")}
    created = insert_if_absent(session, Model, name=name, **fields)
    model = get(session, name=name, lock=True)
    if created and (earlier := session.get(DeletedModel, name)):
        model.snapshots_made = earlier.snapshots_made
    if created or ModelSpec.model_validate(model.spec) != spec:
        session.execute(update(Model).filter_by(name=name).values(updated_at=now(), **fields))
        record(session, "spec_changed", name, spec=spec.model_dump(mode="json", exclude_defaults=True))
    return model, created


def delete_model(session: Session, *, name: str, with_snapshots: bool, with_records: bool) -> None:
    # Monitoring starts by itself, so it is no reason to refuse. A job locks its row before its model, and so does this.
    session.execute(delete(Job).where(Job.kind == "monitor", Job.state.in_(UNFINISHED), Job.model.has(name=name)))
    model = get(session, name=name, lock=True)
    unfinished = select(Job.id).where(Job.model_id == model.id, Job.kind != "monitor", Job.state.in_(UNFINISHED))
    if job := session.scalar(unfinished):
        raise ConflictError("in_use", f"Job {job} belongs to this model. Wait for it, or cancel it.")
    if not with_snapshots and session.scalar(select(Snapshot.id).filter_by(model_id=model.id).limit(1)):
        raise ConflictError("in_use", "The model has snapshots. To delete them too, add ?with_snapshots=true.")
    if (recorded := records.count(session, model)) and not with_records:
        detail = (
            f"The model has {counted(recorded, 'decision record')} still to be kept. To stop it recording, PUT its "
            "/recording. To delete the records too, add ?with_records=true."
        )
        raise ConflictError("in_use", detail)
    if recorded:
        records.delete_all(session, model)
    session.merge(DeletedModel(name=name, snapshots_made=model.snapshots_made))
    session.execute(delete(Promotion).filter_by(model_id=model.id))
    session.execute(delete(Model).filter_by(id=model.id))
    record(session, "model_deleted", name, **({"records": recorded} if recorded else {}))
