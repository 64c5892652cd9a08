"""Tries each upload on the models that use its dataset, once it is safely stored."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

import structlog
from polars.exceptions import PanicException
from sqlalchemy import select
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.arrivals import store
from riskcast_service.arrivals.dry_run import ModelInputs, dry_run, not_checked
from riskcast_service.arrivals.schemas import ModelReport
from riskcast_service.database import find_by_name, insert_if_absent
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
    open_session, reports = sessionmaker(session.get_bind(), expire_on_commit=False), []
    with _logging_failure(dataset=name):
        with open_session() as own:
            uploaded = datasets.get_version(own, name=name, version=version)
            if stored := store.reports(own, uploaded):
                return stored
            users = [ModelInputs(model, uploaded) for model in _users(own, name)]
        for inputs in users:
            started, report = now(), not_checked(inputs, "The check itself failed, and the service's log says where.")
            with _logging_failure(dataset=name, model=inputs.model.name), open_session() as own:
                report = _in_time(own, settings, inputs, deadline)
            with _logging_failure(dataset=name, model=inputs.model.name), open_session.begin() as own:
                _save(own, inputs, report, started)
            reports.append(report)
    return reports


@contextmanager
def _logging_failure(**facts: str) -> Iterator[None]:
    """The upload is stored by now, and an error would have its client send it again."""
    try:
        yield
    except (Exception, PanicException) as error:
        structlog.get_logger().error("review_failed", exc_info=error, **facts)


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
    # An erasure that ran meanwhile could not reach this report. The lock waits for one that is still running.
    find_by_name(session, Model, model.name, lock=True)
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
