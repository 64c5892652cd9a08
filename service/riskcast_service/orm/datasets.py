"""Datasets and their versions."""

from datetime import datetime
from typing import Any

from sqlalchemy import JSON, BigInteger, ForeignKey, ForeignKeyConstraint, UniqueConstraint
from sqlalchemy.orm import Mapped, mapped_column, relationship

from riskcast_service.orm.base import Base, new_id, now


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
    """The version that this one builds on; its own chunks hold only the new rows."""
    rows: Mapped[int] = mapped_column(BigInteger)
    columns: Mapped[list[Any]]
    warnings: Mapped[list[Any]]
    read_as: Mapped[dict[str, Any] | None]
    """How the uploaded file was read. None for versions stored before this was recorded."""
    content_hash: Mapped[str]
    created_at: Mapped[datetime] = mapped_column(default=now)
    mode: Mapped[str | None]
    """None, like the counts below, for versions stored before this was recorded."""
    key: Mapped[list[Any] | None] = mapped_column(JSON(none_as_null=True))
    added: Mapped[int | None] = mapped_column(BigInteger)
    replaced: Mapped[int | None] = mapped_column(BigInteger)
    removed: Mapped[int | None] = mapped_column(BigInteger)
    erased_at: Mapped[datetime | None]
    """When it last lost rows to an erasure."""
    pruned_at: Mapped[datetime | None]
    """It can no longer be read, though it keeps those of its rows that later versions have."""
    dropped_rows: Mapped[bytes | None] = mapped_column(deferred=True)
    """The numbers of the stored rows that it replaces or removes. See `datasets/lineage.py`."""

    dataset: Mapped[Dataset] = relationship(lazy="joined", innerjoin=True)


class DatasetChunk(Base):
    __tablename__ = "dataset_chunks"

    version_id: Mapped[int] = mapped_column(ForeignKey("dataset_versions.id", ondelete="CASCADE"), primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    parquet: Mapped[bytes]


class SubjectIndex(Base):
    """Some columns of one chunk, copied into pages by the hash of an id. See `datasets/index.py`."""

    __tablename__ = "subject_indexes"
    __table_args__ = (
        ForeignKeyConstraint(
            ["version_id", "position"], ["dataset_chunks.version_id", "dataset_chunks.position"], ondelete="CASCADE"
        ),
        UniqueConstraint("version_id", "position", "id_column"),
    )

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    """Random, so that a reader cannot take the pages of a rebuilt index for those of the one that it looked up."""
    version_id: Mapped[int]
    position: Mapped[int]
    id_column: Mapped[str]
    columns: Mapped[list[Any]]
    pages: Mapped[int]


class SubjectPage(Base):
    __tablename__ = "subject_pages"

    index_id: Mapped[str] = mapped_column(ForeignKey("subject_indexes.id", ondelete="CASCADE"), primary_key=True)
    number: Mapped[int] = mapped_column(primary_key=True)
    arrow: Mapped[bytes]
