"""The moments that a cron expression names."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from cronsim import CronSim


def next_slot(cron: str, timezone: str, after: datetime) -> datetime | None:
    """In the hour that the clocks repeat, a fixed time of day means its first passing, which may lie behind us."""
    slots = (slot.astimezone(UTC) for slot in CronSim(cron, after.astimezone(ZoneInfo(timezone))))
    return next((slot for slot in slots if slot > after), None)
