"""How each model's live snapshots have done. It holds aggregates only, and refers to no dataset version."""

from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column

from riskcast_service.orm.base import Base


class Monitor(Base):
    """Every change holds the model's lock."""

    __tablename__ = "monitors"

    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    thresholds: Mapped[dict[str, Any] | None]
    """None for the defaults."""
    inputs: Mapped[str | None]
    """A digest of what there was to read when a job was last queued, however that job ended."""
    history: Mapped[dict[str, Any] | None] = mapped_column(deferred=True)
    """A `monitoring.history.History`."""
    as_of: Mapped[datetime | None]
    """When the job that wrote the history began."""
    alerts: Mapped[list[Any]] = mapped_column(default=list)
    announced: Mapped[list[Any]] = mapped_column(default=list)
    """Every alert so far, even one that a correction has removed, so that none is announced twice."""
