"""Tries each upload on the models that use its dataset, once it is safely stored."""

import threading
import time
from collections.abc import Iterator
from datetime import datetime

import structlog
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast_service.arrivals import store
from riskcast_service.arrivals.dry_run import ModelInputs, dry_run, not_checked
from riskcast_service.arrivals.schemas import ModelReport
from riskcast_service.database import insert_if_absent
from riskcast_service.datasets import store as datasets
from riskcast_service.orm.access import AuditEntry
from riskcast_service.orm.arrivals import UploadReport
from riskcast_service.orm.base import now
from riskcast_service.orm.models import Model
from riskcast_service.settings import PREFIX, Settings
from riskcast_service.webhooks.outbox import announce

# Bounds the memory, since each dry run holds a dataset.
_ONE_AT_A_TIME = threading.Lock()


def review_upload(session: Session, settings: Settings, *, name: str, version: int) -> list[ModelReport]:
    """Commits `session` first, so that the upload holds no lock meanwhile, and stands whatever happens here.

    A version is reviewed once. Its reports are stored, and their alarms announced.
    """
    session.commit()
    deadline = time.monotonic() + settings.max_review_seconds
    try:
        with Session(session.get_bind(), expire_on_commit=False) as own:
            uploaded = datasets.get_version(own, name=name, version=version)
            if stored := store.reports(own, uploaded):
                return stored
            models = list(_users(own, name))
    except Exception:
        structlog.get_logger().exception("review_failed", dataset=name)
        return []
    reports = []
    for model in models:
        inputs, started = ModelInputs(model, uploaded), now()
        report = not_checked(inputs, "The check itself failed, and the service's log says where.")
        try:
            with Session(session.get_bind(), expire_on_commit=False) as own:
                report = _in_time(own, settings, inputs, deadline)
        except Exception:
            structlog.get_logger().exception("review_failed", dataset=name, model=model.name)
        try:
            with Session(session.get_bind()) as own, own.begin():
                _save(own, inputs, report, started)
        except Exception:
            structlog.get_logger().exception("review_not_stored", dataset=name, model=model.name)
        reports.append(report)
    return reports


def _users(session: Session, dataset: str) -> Iterator[Model]:
    for model in session.scalars(select(Model).order_by(Model.name)):
        if model.dataset == dataset or any(join["dataset"] == dataset for join in model.spec.get("joins", ())):
            yield model


def _in_time(session: Session, settings: Settings, inputs: ModelInputs, deadline: float) -> ModelReport:
    if (left := deadline - time.monotonic()) <= 0 or not _ONE_AT_A_TIME.acquire(timeout=left):
        reason = f"Its turn did not come within {settings.max_review_seconds:g} seconds ({PREFIX}MAX_REVIEW_SECONDS)."
        return not_checked(inputs, reason)
    try:
        return dry_run(session, settings, inputs)
    finally:
        _ONE_AT_A_TIME.release()


def _save(session: Session, inputs: ModelInputs, report: ModelReport, started: datetime) -> None:
    model, version = inputs.model, inputs.uploaded
    # An erasure that ran meanwhile could not reach this report.
    erased = select(AuditEntry.id).where(AuditEntry.action == "subjects_erased", AuditEntry.at >= started)
    kept = report.without_quotes() if session.scalar(erased.limit(1)) else report
    row = {"datasets": inputs.dataset_names, "report": kept.model_dump(mode="json")}
    is_first = insert_if_absent(session, UploadReport, version_id=version.id, model_id=model.id, **row)
    if is_first and report.verdict in ("alarm", "refit_fails"):
        codes = sorted(
            {each.code for each in report.problems + report.warnings} | {each.kind for each in report.alarms}
        )
        facts = {"dataset": version.dataset.name, "dataset_version": version.version, "verdict": report.verdict}
        announce(session, "data.alarm", model=model.name, codes=codes, **facts)
