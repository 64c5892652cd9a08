"""Schedules and their runs."""

from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column, relationship

from riskcast_service.orm.base import Base
from riskcast_service.orm.models import Model


class Schedule(Base):
    __tablename__ = "schedules"

    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    cron: Mapped[str]
    timezone: Mapped[str]
    next_run_at: Mapped[datetime | None] = mapped_column(index=True)
    """None while it is paused."""
    batch: Mapped[dict[str, Any] | None]
    batch_job_id: Mapped[str | None]
    batch_digest: Mapped[str | None]
    """Of the last batch's snapshot, data and options, so that the same scores are not worked out again."""

    model: Mapped[Model] = relationship(lazy="joined", innerjoin=True)


class ScheduledRun(Base):
    __tablename__ = "scheduled_runs"

    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    slot: Mapped[datetime] = mapped_column(primary_key=True)
    outcome: Mapped[str]
    job_id: Mapped[str | None]
    fired_at: Mapped[datetime]
    awaited_job_id: Mapped[str | None]
    """The refit whose end decides the batch: the run's own, or one that was already under way."""
    batch_outcome: Mapped[str | None]
    batch_job_id: Mapped[str | None]
