"""Checks that stop a joined dataset from being deleted while it is in use."""

from collections.abc import Collection

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast_service.errors import ConflictError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.orm.jobs import Job, JoinedVersion
from riskcast_service.orm.models import Model, Snapshot


def check_no_model_joins(session: Session, *, dataset: str) -> None:
    for name, spec in session.execute(select(Model.name, Model.spec)):
        if any(join["dataset"] == dataset for join in spec.get("joins", ())):
            raise ConflictError("in_use", f"Model {name!r} joins this dataset. Change or delete the model first.")


def check_not_joined(session: Session, versions: Collection[int]) -> None:
    jobs = select(JoinedVersion.job_id).where(JoinedVersion.version_id.in_(versions))
    fitted = select(Model.name, Snapshot.version).join(Snapshot).where(Snapshot.job_id.in_(jobs))
    if user := session.execute(fitted).first():
        detail = f"Snapshot {user.version} of model {user.name!r} was fitted with this data joined. Delete it first."
        raise ConflictError("in_use", detail)
    if job := session.scalar(select(Job.id).where(Job.id.in_(jobs), Job.state.in_(UNFINISHED))):
        raise ConflictError("in_use", f"Job {job} joins this data. Wait for it, or cancel it.")
