from datetime import datetime
from functools import cache
from typing import Annotated, Literal, Self
from zoneinfo import available_timezones

from cronsim import CronSimError
from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, field_validator

from riskcast.spec.requests import ScoreOptions
from riskcast.spec.schema import WHOLE, Strict
from riskcast_service.dependencies import Name
from riskcast_service.orm.base import now
from riskcast_service.orm.schedules import Schedule, ScheduledRun
from riskcast_service.schedules.slots import next_slot
from riskcast_service.settings import MAX_JOB_SECONDS

Outcome = Literal["queued", "unchanged", "no_data"]
BatchOutcome = Literal["queued", "unchanged", "no_data", "held_back", "data_alarm"]
_CRON_FORM = 'give the minute, hour, day, month and weekday, such as "30 2 * * *" for 02:30 each night'


@cache
def _timezones() -> set[str]:
    """All but `localtime`, which means something different on each machine."""
    return available_timezones() - {"localtime"}


class ScheduledBatch(ScoreOptions):
    """A batch's options. The run chooses its snapshot and its versions."""

    dataset: Name | None = None
    """By default the model's, at the version that the refit read. Any other is scored at its latest."""
    at_risk_only: StrictBool = False
    """Whether to leave out subjects that are not at risk at the landmark, as well as those that have closed."""
    time_limit_seconds: Annotated[StrictInt, Field(ge=1, le=MAX_JOB_SECONDS), WHOLE] | None = None
    """For each attempt; by default the most that the service allows."""


class ScheduleRequest(Strict):
    cron: str = Field(max_length=200)
    """Minute, hour, day, month and weekday."""
    timezone: str = "UTC"
    """An IANA name, such as Europe/London."""
    paused: StrictBool = False
    batch: ScheduledBatch | None = None
    """To score a stored dataset after each refit. `{}` takes the defaults."""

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
    batch: ScheduledBatch | None = None

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        stored = {name: getattr(schedule, name) for name in ("cron", "timezone", "next_run_at", "batch")}
        return cls(model=schedule.model.name, paused=schedule.next_run_at is None, **stored)


class ScheduledRunView(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    slot: datetime
    """When it was due."""
    fired_at: datetime
    outcome: Outcome
    job: str | None
    batch_outcome: BatchOutcome | None = None
    """None if the schedule has no batch, or unless the refit has succeeded."""
    batch_job: str | None = None

    @classmethod
    def of(cls, run: ScheduledRun) -> Self:
        stored = {name: getattr(run, name) for name in ("slot", "fired_at", "outcome", "batch_outcome")}
        return cls(job=run.job_id, batch_job=run.batch_job_id, **stored)
