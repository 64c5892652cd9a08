"""Jobs, what they read and write, and who runs them."""

from datetime import datetime
from typing import Any

from sqlalchemy import ForeignKey
from sqlalchemy.orm import Mapped, mapped_column, relationship

from riskcast_service.orm.base import Base, new_id, now
from riskcast_service.orm.models import Model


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
    outputs_pruned_at: Mapped[datetime | None]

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
