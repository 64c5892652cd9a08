"""Takes rows out of the stored chunks for good, which only erasure and pruning do. Both hold the dataset's lock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import polars as pl
from sqlalchemy import delete, select, update
from sqlalchemy.orm import Session, undefer

from riskcast.numerics.arrays import Flags, Ints
from riskcast_service.datasets import index
from riskcast_service.datasets.chunks import versions_of, without_rows
from riskcast_service.datasets.lineage import Chunk, is_among, unpack_rows
from riskcast_service.orm.datasets import Dataset, DatasetChunk, DatasetVersion


@dataclass(frozen=True)
class History:
    """All of a dataset's versions, oldest first."""

    versions: Sequence[DatasetVersion]
    dropped: dict[int, Ints]
    """By version id."""

    @classmethod
    def of(cls, session: Session, dataset: Dataset) -> Self:
        query = select(DatasetVersion).filter_by(dataset_id=dataset.id).options(undefer(DatasetVersion.dropped_rows))
        versions = session.scalars(query.order_by(DatasetVersion.version).execution_options(populate_existing=True))
        found = versions.all()
        return cls(found, {version.id: unpack_rows(version.dropped_rows) for version in found})

    def holding(self, rows: Ints) -> Iterator[tuple[DatasetVersion, Flags]]:
        """Each version, with which of these stored rows it has."""
        owners = versions_of(pl.Series(rows)).to_numpy()
        last_child = {version.parent_id: version.id for version in self.versions}
        held: dict[int | None, Flags] = {}
        for version in self.versions:
            has = (owners == version.version) | held.get(version.parent_id, False)
            held[version.id] = has & ~is_among(rows, self.dropped[version.id])
            yield version, held[version.id]
            if last_child[version.parent_id] == version.id:
                held.pop(version.parent_id, None)


def own_chunks(session: Session, version: DatasetVersion) -> list[Chunk]:
    positions = session.scalars(select(DatasetChunk.position).filter_by(version_id=version.id))
    return [Chunk(version.id, position, version.version) for position in sorted(positions)]


def rewrite(session: Session, chunk: Chunk, content: bytes, rows: pl.Series, all_columns: list[str]) -> None:
    """Takes the `rows` out of the chunk, whose bytes are `content`, and out of its indexes."""
    kept = without_rows(content, chunk.start, rows)
    # The chunk comes first, since its lock keeps out an index that is being built from the old rows.
    session.execute(update(DatasetChunk).filter_by(**chunk.identity).values(parquet=kept))
    index.remove_rows(session, chunk, content, rows, all_columns)


def discard(session: Session, chunk: Chunk) -> None:
    session.execute(delete(DatasetChunk).filter_by(**chunk.identity))
