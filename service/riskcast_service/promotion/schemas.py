from typing import Literal, Self

from pydantic import BaseModel

from riskcast.validation.arrivals.alarms import Alarm
from riskcast.validation.promotion import Discrimination, PromotionCheck, Thresholds
from riskcast_service.orm.models import Model, Snapshot

Reason = Literal["first_snapshot", "always", "checks_passed", "checks_failed", "manual", "live_changed"]


class PromotionRule(Thresholds):
    rule: Literal["guarded", "always", "manual"] = "guarded"
    """Under `guarded` a refit goes live unless it fails a check."""

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls.model_validate(model.promotion or {})


class Decision(BaseModel):
    """Made once, when the snapshot was stored."""

    promoted: bool
    reason: Reason
    compared_with: int | None = None
    """The snapshot that the checks took as live."""
    checks: list[PromotionCheck] = []
    discrimination: Discrimination | None = None
    alarms: list[Alarm] | None = None
    """Those that its newest data raised, under any rule. Null if they were not compared with the earlier data."""

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self | None:
        return cls.model_validate(snapshot.decision) if snapshot.decision else None
