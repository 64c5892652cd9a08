"""What a webhook may say, and the one way to send one."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy.orm import Session

from riskcast_service.dependencies import Name
from riskcast_service.jobs.schemas import Kind
from riskcast_service.orm.webhooks import WebhookEvent

Event = Literal[
    "job.succeeded",
    "job.failed",
    "refit.held_back",
    "data.alarm",
    "monitoring.alert",
    "schedule.no_data",
    "webhook.test",
]
Code = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,59}$")]


class Facts(BaseModel):
    """All that an event can say. No field takes free text, which could quote a subject."""

    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    model: Name | None = None
    dataset: Name | None = None
    dataset_version: int | None = None
    job: Annotated[str, Field(pattern="^[0-9a-f]{32}$")] | None = None
    kind: Kind | None = None
    snapshot: int | None = None
    live: bool | None = None
    """Whether a refit's snapshot went live."""
    since: date | int | float | None = None
    until: date | int | float | None = None
    """The first and the last period that a monitoring alert is about."""
    active: bool | None = None
    """Whether that alert still holds in the newest period."""
    subject_count: int | None = None
    reason: Code | None = None
    """Why a job failed, or why a refit was held back."""
    verdict: Code | None = None
    """What a model will make of an upload."""
    codes: list[Code] | None = None
    """Of a job's warnings, the checks that failed, the alarms or the alerts."""


def announce(session: Session, event: Event, **facts: Any) -> WebhookEvent:
    """Adds an event in the caller's transaction, so that it is sent if and only if that commits.

    `facts` are fields of `Facts`. A runner sends the event to the receivers that its settings name.
    """
    row = WebhookEvent(type=event, data=Facts(**facts).model_dump(mode="json", exclude_none=True))
    session.add(row)
    return row
