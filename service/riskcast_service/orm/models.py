"""Models, their snapshots, and which was live when."""

from datetime import datetime
from typing import Any

from sqlalchemy import BigInteger, ForeignKey, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from riskcast_service.orm.base import Base, new_id, now
from riskcast_service.orm.datasets import DatasetVersion


class Model(Base):
    __tablename__ = "models"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    dataset: Mapped[str]
    spec: Mapped[dict[str, Any]]
    promotion: Mapped[dict[str, Any] | None]
    """The promotion rule, or None for the default."""
    snapshots_made: Mapped[int] = mapped_column(default=0)
    is_recording: Mapped[bool | None]
    keep_records_days: Mapped[int | None]
    created_at: Mapped[datetime] = mapped_column(default=now)
    updated_at: Mapped[datetime] = mapped_column(default=now)


class DeletedModel(Base):
    """Where the numbering of snapshots goes on, if a model of this name is made again."""

    __tablename__ = "deleted_models"

    name: Mapped[str] = mapped_column(primary_key=True)
    snapshots_made: Mapped[int]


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
    redacted_at: Mapped[datetime | None]
    """When an erasure last removed a subject from its warnings. Its scores never change."""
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
