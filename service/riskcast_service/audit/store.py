from typing import Any, Literal

from sqlalchemy.orm import Session

from riskcast_service.orm.access import AuditEntry

Action = Literal[
    "spec_changed",
    "live_changed",
    "promotion_rule_changed",
    "schedule_changed",
    "schedule_deleted",
    "job_cancelled",
    "snapshot_deleted",
    "model_deleted",
    "dataset_uploaded",
    "dataset_deleted",
    "key_created",
    "key_revoked",
    "refit_held_back",
    "alert_thresholds_changed",
    "recording_changed",
    "subjects_erased",
    "dataset_pruned",
    "outputs_pruned",
]


def record(session: Session, action: Action, target: str, **detail: Any) -> None:
    """Adds an entry in the same transaction as the change, under the session's `actor`."""
    origin = {"actor": session.info["actor"], "request_id": session.info.get("request_id")}
    session.add(AuditEntry(action=action, target=target, detail=detail, **origin))
