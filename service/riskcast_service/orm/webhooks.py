"""The outbox of webhooks. No row refers to a model or a job, so that deleting one loses no event."""

from datetime import datetime
from typing import Any

from sqlalchemy import Index
from sqlalchemy.orm import Mapped, mapped_column

from riskcast_service.orm.base import Base, new_id, now


class WebhookEvent(Base):
    """An event that no runner has yet turned into a delivery for each receiver."""

    __tablename__ = "webhook_events"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    type: Mapped[str]
    data: Mapped[dict[str, Any]]
    created_at: Mapped[datetime] = mapped_column(default=now)


class WebhookDelivery(Base):
    __tablename__ = "webhook_deliveries"
    __table_args__ = (Index(None, "state", "receiver", "next_attempt_at"),)

    event_id: Mapped[str] = mapped_column(primary_key=True)
    receiver: Mapped[str] = mapped_column(primary_key=True)
    """A digest of the address, which may hold a token."""
    type: Mapped[str]
    data: Mapped[dict[str, Any]]
    created_at: Mapped[datetime] = mapped_column(index=True)
    state: Mapped[str] = mapped_column(default="pending")
    attempts: Mapped[int] = mapped_column(default=0)
    next_attempt_at: Mapped[datetime | None]
    """During an attempt, when another runner may take it as lost."""
    last_attempt_at: Mapped[datetime | None]
    status: Mapped[int | None]
    error: Mapped[str | None]
