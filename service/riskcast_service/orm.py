"""The tables. They are the service's whole state; change them only together with a migration."""

from datetime import UTC, datetime
from typing import Any, ClassVar
from uuid import uuid4

from sqlalchemy import JSON, BigInteger, DateTime, Dialect, ForeignKey, MetaData, TypeDecorator, UniqueConstraint
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship


def now() -> datetime:
    return datetime.now(UTC)


def new_id() -> str:
    return uuid4().hex


class UtcTime(TypeDecorator[datetime]):
    """Always reads as UTC. SQLite stores no time zone, and PostgreSQL returns the connection's."""

    impl = DateTime(timezone=True)
    cache_ok = True

    def process_result_value(self, value: datetime | None, dialect: Dialect) -> datetime | None:
        return value and (value.astimezone(UTC) if value.tzinfo else value.replace(tzinfo=UTC))


class Base(DeclarativeBase):
    metadata = MetaData(
        naming_convention={
            "pk": "pk_%(table_name)s",
            "fk": "fk_%(table_name)s_%(column_0_name)s",
            "uq": "uq_%(table_name)s_%(column_0_N_name)s",
            "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        }
    )
    type_annotation_map: ClassVar[dict[Any, Any]] = {
        datetime: UtcTime,
        dict[str, Any]: JSON(none_as_null=True),
        list[Any]: JSON,
    }


class Dataset(Base):
    __tablename__ = "datasets"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    versions_made: Mapped[int] = mapped_column(default=0)
    """Never decreases, so a deleted version's number is not reused."""
    created_at: Mapped[datetime] = mapped_column(default=now)


class DatasetVersion(Base):
    __tablename__ = "dataset_versions"
    __table_args__ = (UniqueConstraint("dataset_id", "version"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    dataset_id: Mapped[int] = mapped_column(ForeignKey("datasets.id", ondelete="CASCADE"))
    version: Mapped[int]
    parent_id: Mapped[int | None] = mapped_column(ForeignKey("dataset_versions.id"))
    """The version that this one appends to; its chunks hold only the new rows."""
    rows: Mapped[int] = mapped_column(BigInteger)
    columns: Mapped[list[Any]]
    warnings: Mapped[list[Any]]
    read_as: Mapped[dict[str, Any] | None]
    """How the uploaded file was read. None for versions stored before this was recorded."""
    content_hash: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)

    dataset: Mapped[Dataset] = relationship(lazy="joined", innerjoin=True)


class DatasetChunk(Base):
    __tablename__ = "dataset_chunks"

    version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    parquet: Mapped[bytes]


class Model(Base):
    __tablename__ = "models"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    dataset: Mapped[str]
    spec: Mapped[dict[str, Any]]
    promotion: Mapped[dict[str, Any] | None]
    """The promotion rule, or None for the default."""
    snapshots_made: Mapped[int] = mapped_column(default=0)
    created_at: Mapped[datetime] = mapped_column(default=now)
    updated_at: Mapped[datetime] = mapped_column(default=now)


class Snapshot(Base):
    __tablename__ = "snapshots"
    __table_args__ = (UniqueConstraint("model_id", "version"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    """Random, so that no cache can mistake a snapshot for one of a deleted model of the same name."""
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"))
    version: Mapped[int]
    job_id: Mapped[str] = mapped_column(unique=True)
    dataset_version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id"))
    seed: Mapped[int] = mapped_column(BigInteger)
    package_version: Mapped[str]
    format_version: Mapped[int]
    decision: Mapped[dict[str, Any] | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
    content: Mapped[bytes] = mapped_column(deferred=True)
    """What `riskcast.load` reads."""

    dataset_version: Mapped[DatasetVersion] = relationship(lazy="joined", innerjoin=True)


class Promotion(Base):
    """Append-only. A model's newest row names its live snapshot."""

    __tablename__ = "promotions"

    id: Mapped[int] = mapped_column(primary_key=True)
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), index=True)
    snapshot_id: Mapped[str] = mapped_column(ForeignKey("snapshots.id"))
    reason: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)

    snapshot: Mapped[Snapshot] = relationship(lazy="joined", innerjoin=True)


class Job(Base):
    __tablename__ = "jobs"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    kind: Mapped[str]
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), index=True)
    dataset_version_id: Mapped[int | None] = mapped_column(ForeignKey("dataset_versions.id", ondelete="SET NULL"))
    arguments: Mapped[dict[str, Any]]
    """Fixed when the job is accepted, so that a later change of spec cannot alter it."""
    time_limit_seconds: Mapped[int] = mapped_column(server_default="21600")
    requested_by: Mapped[str] = mapped_column(server_default="unknown")
    state: Mapped[str] = mapped_column(default="queued", index=True)
    runner: Mapped[str | None]
    attempt: Mapped[int] = mapped_column(default=0)
    losses: Mapped[int] = mapped_column(default=0)
    """How many attempts ended with an expired lease, rather than with the runner releasing the job."""
    lease_expires_at: Mapped[datetime | None]
    progress: Mapped[float] = mapped_column(default=0.0)
    stage: Mapped[str | None]
    result: Mapped[dict[str, Any] | None]
    error: Mapped[dict[str, Any] | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
    started_at: Mapped[datetime | None]
    finished_at: Mapped[datetime | None]

    model: Mapped[Model] = relationship(lazy="joined", innerjoin=True)


class JoinedVersion(Base):
    """A version of a joined dataset that a job reads. It outlives the job, as part of its snapshot's provenance."""

    __tablename__ = "joined_versions"

    job_id: Mapped[str] = mapped_column(primary_key=True)
    version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True)
    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"))


class JobOutput(Base):
    __tablename__ = "job_outputs"

    job_id: Mapped[str] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    parquet: Mapped[bytes]


class JobSplit(Base):
    """A running job's work, split into parts that other runners may claim. It lasts as long as the attempt."""

    __tablename__ = "job_splits"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    job_id: Mapped[str] = mapped_column(ForeignKey("jobs.id", ondelete="CASCADE"))
    attempt: Mapped[int]
    package_version: Mapped[str]
    parts: Mapped[int]
    taken: Mapped[int] = mapped_column(default=0)
    shared: Mapped[bytes]


class JobPart(Base):
    __tablename__ = "job_parts"

    split_id: Mapped[str] = mapped_column(ForeignKey("job_splits.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    result: Mapped[bytes]


class Presence(Base):
    """A worker or scheduler that has recently reported that it is alive."""

    __tablename__ = "presences"

    name: Mapped[str] = mapped_column(primary_key=True)
    role: Mapped[str] = mapped_column(primary_key=True)
    expires_at: Mapped[datetime]


class Schedule(Base):
    __tablename__ = "schedules"

    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    cron: Mapped[str]
    timezone: Mapped[str]
    next_run_at: Mapped[datetime | None] = mapped_column(index=True)
    """None while it is paused."""

    model: Mapped[Model] = relationship(lazy="joined", innerjoin=True)


class ScheduledRun(Base):
    __tablename__ = "scheduled_runs"

    model_id: Mapped[int] = mapped_column(ForeignKey("models.id", ondelete="CASCADE"), primary_key=True)
    slot: Mapped[datetime] = mapped_column(primary_key=True)
    outcome: Mapped[str]
    job_id: Mapped[str | None]
    fired_at: Mapped[datetime]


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
