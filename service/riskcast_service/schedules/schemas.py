from datetime import datetime
from functools import cache
from typing import Literal, Self
from zoneinfo import available_timezones

from cronsim import CronSimError
from pydantic import BaseModel, Field, StrictBool, field_validator

from riskcast.spec.schema import Strict
from riskcast_service.orm.base import now
from riskcast_service.orm.schedules import Schedule, ScheduledRun
from riskcast_service.schedules.slots import next_slot

Outcome = Literal["queued", "unchanged", "no_data"]
_CRON_FORM = 'give the minute, hour, day, month and weekday, such as "30 2 * * *" for 02:30 each night'


@cache
def _timezones() -> set[str]:
    """All but `localtime`, which means something different on each machine."""
    return available_timezones() - {"localtime"}


class ScheduleRequest(Strict):
    cron: str = Field(max_length=200)
    """Minute, hour, day, month and weekday."""
    timezone: str = "UTC"
    """An IANA name, such as Europe/London."""
    paused: StrictBool = False

    @field_validator("cron")
    @classmethod
    def _check_cron(cls, cron: str) -> str:
        if len(cron.split()) != 5 or not cron.isascii():
            raise ValueError(_CRON_FORM)
        try:
            if next_slot(cron, "UTC", now()) is None:
                raise ValueError("no such day ever comes; check the day, month and weekday")
        except CronSimError as error:
            raise ValueError(f"{str(error).lower()}; {_CRON_FORM}") from None
        return " ".join(cron.split())

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str) -> str:
        if name not in _timezones():
            raise ValueError('use an IANA name, such as "America/New_York" or "UTC"')
        return name


class ScheduleView(BaseModel):
    model: str
    cron: str
    timezone: str
    paused: bool
    next_run_at: datetime | None

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        timing = {name: getattr(schedule, name) for name in ("cron", "timezone", "next_run_at")}
        return cls(model=schedule.model.name, paused=schedule.next_run_at is None, **timing)


class ScheduledRunView(BaseModel):
    slot: datetime
    """When it was due."""
    fired_at: datetime
    outcome: Outcome
    job: str | None

    @classmethod
    def of(cls, run: ScheduledRun) -> Self:
        return cls.model_validate(
            {"slot": run.slot, "fired_at": run.fired_at, "outcome": run.outcome, "job": run.job_id}
        )
