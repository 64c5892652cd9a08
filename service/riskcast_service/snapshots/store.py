from sqlalchemy import Select, delete, select
from sqlalchemy.orm import Session

import riskcast
from riskcast.storage import FORMAT_VERSION
from riskcast_service.audit.store import record
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Promotion, Snapshot
from riskcast_service.orm.records import RecordedRequest
from riskcast_service.promotion.schemas import Decision


def get(session: Session, model: Model, *, version: int | None) -> Snapshot:
    """The live one, if `version` is None."""
    if version is None:
        return live_promotion(session, model).snapshot
    if snapshot := session.scalar(select(Snapshot).filter_by(model_id=model.id, version=version)):
        return snapshot
    raise NotFoundError("snapshot_not_found", f"Model {model.name!r} has no snapshot {version}. See its /snapshots.")


def promotions(model: Model) -> Select[Promotion]:
    return select(Promotion).filter_by(model_id=model.id).order_by(Promotion.id.desc())


def last_promotion(session: Session, model: Model) -> Promotion | None:
    return session.scalar(promotions(model).limit(1))


def live_promotion(session: Session, model: Model) -> Promotion:
    if promotion := last_promotion(session, model):
        return promotion
    detail = f"Model {model.name!r} has not been fitted. POST /v1/models/{model.name}/refits, and wait for the job."
    raise ConflictError("no_live_snapshot", detail)


def add(session: Session, model: Model, *, job: Job, content: bytes, decision: Decision) -> Snapshot:
    """`model` must be locked."""
    model.snapshots_made += 1
    snapshot = Snapshot(
        model_id=model.id,
        version=model.snapshots_made,
        job_id=job.id,
        dataset_version_id=job.dataset_version_id,
        seed=job.arguments["seed"],
        package_version=riskcast.__version__,
        format_version=FORMAT_VERSION,
        content=content,
        decision=decision.model_dump(mode="json"),
    )
    session.add(snapshot)
    if decision.promoted:
        promote(session, model, snapshot=snapshot, reason=decision.reason)
    return snapshot


def promote(session: Session, model: Model, *, snapshot: Snapshot, reason: str) -> Promotion:
    """`model` must be locked, so that the log's order is the order of commits."""
    promotion = last_promotion(session, model)
    if promotion is None or promotion.snapshot_id != snapshot.id:
        change = {"snapshot": snapshot.version, "previous": promotion and promotion.snapshot.version, "reason": reason}
        record(session, "live_changed", model.name, **change)
        promotion = Promotion(model_id=model.id, snapshot=snapshot, reason=reason)
        session.add(promotion)
        session.flush()
    return promotion


def delete_snapshot(session: Session, model: Model, *, version: int) -> None:
    snapshot = get(session, model, version=version)
    if session.scalar(select(Promotion.id).filter_by(snapshot_id=snapshot.id).limit(1)):
        detail = f"Snapshot {version} is or was live, and stays as the record of those scores. It goes with its model."
        raise ConflictError("in_use", detail)
    if session.scalar(select(RecordedRequest.id).filter_by(snapshot_id=snapshot.id).limit(1)):
        detail = f"Snapshot {version} gave scores that are recorded. It can be deleted once those records have expired."
        raise ConflictError("in_use", detail)
    session.execute(delete(Snapshot).filter_by(id=snapshot.id))
    record(session, "snapshot_deleted", model.name, snapshot=version)
