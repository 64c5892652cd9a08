"""Refits that were meant to go live and did not, and that still wait for a person."""

from sqlalchemy import Select, func, select
from sqlalchemy.orm import aliased

from riskcast_service.orm.models import Promotion, Snapshot
from riskcast_service.promotion.schemas import Reason

HELD_BACK: tuple[Reason, ...] = ("checks_failed", "live_changed")


def waiting() -> Select[Snapshot]:
    """Each waits until it is deleted, or until it or a later snapshot of its model goes live."""
    promoted = aliased(Snapshot)
    newest_promoted = (
        select(func.coalesce(func.max(promoted.version), 0))
        .join_from(Promotion, promoted, Promotion.snapshot_id == promoted.id)
        .where(Promotion.model_id == Snapshot.model_id)
    )
    return select(Snapshot).where(
        Snapshot.decision["reason"].as_string().in_(HELD_BACK), Snapshot.version > newest_promoted.scalar_subquery()
    )
