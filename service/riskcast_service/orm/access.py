"""Who may call, and what they did."""

from datetime import datetime
from typing import Any

from sqlalchemy.orm import Mapped, mapped_column

from riskcast_service.orm.base import Base, now


class ApiKey(Base):
    """Never deleted: its name stays in the audit log, and revoking the last key must not open the service."""

    __tablename__ = "api_keys"

    name: Mapped[str] = mapped_column(primary_key=True)
    digest: Mapped[str] = mapped_column(unique=True)
    scopes: Mapped[list[Any]]
    created_at: Mapped[datetime] = mapped_column(default=now)
    revoked_at: Mapped[datetime | None]


class Visit(Base):
    """A login session of the console. The row is useless without the browser's cookie."""

    __tablename__ = "visits"

    digest: Mapped[str] = mapped_column(primary_key=True)
    key_seal: Mapped[str]
    expires_at: Mapped[datetime]


class AuditEntry(Base):
    """Append-only. It refers to things by name, so that it outlives them."""

    __tablename__ = "audit_entries"

    id: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[datetime] = mapped_column(default=now)
    actor: Mapped[str]
    request_id: Mapped[str | None]
    action: Mapped[str]
    target: Mapped[str] = mapped_column(index=True)
    detail: Mapped[dict[str, Any]]


class AnsweredRequest(Base):
    """The stored response to a request that had an `Idempotency-Key`."""

    __tablename__ = "answered_requests"

    actor: Mapped[str] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(primary_key=True)
    fingerprint: Mapped[str]
    answer: Mapped[dict[str, Any]]
    created_at: Mapped[datetime] = mapped_column(default=now, index=True)
