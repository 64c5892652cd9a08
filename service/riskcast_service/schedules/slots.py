"""Slots: the times at which a cron expression is due."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim


def next_slot(cron: str, timezone: str, after: datetime) -> datetime | None:
    """When the clocks go back, a repeated time is due only the first time, which may be before `after`."""
    slots = (slot.astimezone(UTC) for slot in CronSim(cron, after.astimezone(ZoneInfo(timezone))))
    return next((slot for slot in slots if slot > after), None)
