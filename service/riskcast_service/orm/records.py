"""Decision records: what each recorded score was asked, what it read, and what it answered."""

from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey, Index
from sqlalchemy.orm import Mapped, mapped_column, relationship

from riskcast_service.orm.base import Base
from riskcast_service.orm.models import Model


class RecordedRequest(Base):
    """What the subjects of one request share. It holds no subject's id or rows."""

    __tablename__ = "recorded_requests"
    __table_args__ = (Index(None, "model_id", "created_at"),)

    id: Mapped[str] = mapped_column(primary_key=True)
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id"))
    snapshot_id: Mapped[str] = mapped_column(ForeignKey("snapshots.id"), index=True)
    request_id: Mapped[str] = mapped_column(index=True)
    """The caller's own, so it may repeat."""
    actor: Mapped[str]
    source: Mapped[str]
    subject_count: Mapped[int]
    """As it was asked, before any erasure."""
    package_version: Mapped[str]
    options: Mapped[dict[str, Any]]
    answer: Mapped[dict[str, Any]]
    """All but its subjects."""
    created_at: Mapped[datetime]

    model: Mapped[Model] = relationship(lazy="joined", innerjoin=True)


class RecordedVersion(Base):
    """A dataset version that a recorded request read, and which therefore cannot be deleted."""

    __tablename__ = "recorded_versions"

    recorded_request_id: Mapped[str] = mapped_column(
        ForeignKey("recorded_requests.id", ondelete="CASCADE"), primary_key=True
    )
    version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id"), primary_key=True, index=True)


class Record(Base):
    """One subject's part of a request, which can be erased without touching the others."""

    __tablename__ = "records"

    recorded_request_id: Mapped[str] = mapped_column(
        ForeignKey("recorded_requests.id", ondelete="CASCADE"), primary_key=True
    )
    position: Mapped[int] = mapped_column(primary_key=True)
    subject_key: Mapped[str] = mapped_column(index=True)
    """A digest of the id, which may be too long for an index, or hold characters that SQL text cannot."""
    history_key: Mapped[str | None] = mapped_column(index=True)
    """The same, of the id in the history's own subject column, if that is another."""
    inputs: Mapped[bytes]
    """JSON, as is `answer`. Kept as bytes, so that every number is read back exactly."""
    answer: Mapped[bytes]

    request: Mapped[RecordedRequest] = relationship(lazy="selectin")
