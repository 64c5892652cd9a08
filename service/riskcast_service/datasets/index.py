"""Finds the rows of a few subjects without reading whole chunks.

In a tape of monthly files each subject is in every chunk, and a chunk of Parquet cannot be read in part. So the
columns that are asked for are copied, chunk by chunk, into small pages by the hash of the id. A subject's rows are then
in one page of each chunk, whatever order the files had. Pages are Arrow streams, which at this size are written twice
as fast as Parquet. An index belongs to its chunk, and serves every version that has the chunk.
"""

import io
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
import polars as pl
from sqlalchemy import delete, insert, select, update
from sqlalchemy.orm import Session

from riskcast.io.ids import id_texts, loose_keys
from riskcast.io.reading import RESERVED
from riskcast.io.table import DECIMAL
from riskcast_service.datasets.chunks import ROW, restore_column
from riskcast_service.datasets.lineage import Chunk, RowsChangedError
from riskcast_service.orm.base import new_id
from riskcast_service.orm.datasets import DatasetChunk, DatasetVersion, SubjectIndex, SubjectPage

HASH = f"{RESERVED}hash"
_CELLS_PER_PAGE = 12_000
_PAGES_AT_ONCE = 256


def hashes(ids: pl.Series) -> pl.Series:
    """Equal for any two ids that may be one. polars' own hash changes between its versions, so it cannot be stored."""
    runs = id_texts(ids).rle().struct.unnest()
    keys = loose_keys(runs["value"]).cast(pl.Binary).to_list()
    return pl.Series(HASH, np.repeat(np.fromiter(map(zlib.crc32, keys), np.uint32, len(keys)), runs["len"].to_numpy()))


def with_hashes(stored: pl.DataFrame, column: str) -> pl.DataFrame:
    """A chunk from before its dataset had the column has no row of any subject."""
    if column not in stored:
        return stored.clear().with_columns(pl.Series(HASH, dtype=pl.UInt32))
    return stored.hstack([hashes(restore_column(stored, column))])


def find(session: Session, chunks: Collection[Chunk], column: str) -> dict[Chunk, SubjectIndex]:
    """The indexes that these chunks have on the column."""
    by_place = {(chunk.version_id, chunk.position): chunk for chunk in chunks}
    owners = {chunk.version_id for chunk in chunks}
    query = select(SubjectIndex).where(SubjectIndex.version_id.in_(owners), SubjectIndex.id_column == column)
    return {
        by_place[at]: each for each in session.scalars(query) if (at := (each.version_id, each.position)) in by_place
    }


def save(session: Session, chunk: Chunk, content: bytes, rows: pl.DataFrame, column: str, columns: list[str]) -> None:
    """Stores `rows`, which were loaded from the chunk's `content` and hashed, unless the chunk has changed since."""
    # A power of two, so that the chunks of a dataset have few different counts.
    count = 1 << (rows.height * rows.width // _CELLS_PER_PAGE).bit_length()
    numbers = rows[HASH].to_numpy() % count
    rows = rows[np.argsort(numbers, kind="stable")]
    bounds = [0, *np.cumsum(np.bincount(numbers, minlength=count)).tolist()]
    identity = new_id()
    pages = [
        {"index_id": identity, "number": number, "arrow": _write_page(rows[start:stop])}
        for number, (start, stop) in enumerate(pairwise(bounds))
    ]
    # This locks the chunk. An erasure has thus either changed it already, or will find these pages.
    owner = select(DatasetVersion.id).filter_by(id=chunk.version_id, version=chunk.version).exists()
    unchanged = update(DatasetChunk).filter_by(**chunk.identity, parquet=content).where(owner)
    if session.scalar(unchanged.values(position=chunk.position).returning(DatasetChunk.position)) is None:
        return
    place = {**chunk.identity, "id_column": column}
    if set(columns) <= set(session.scalar(select(SubjectIndex.columns).filter_by(**place)) or ()):
        return
    session.execute(delete(SubjectIndex).filter_by(**place))
    session.execute(insert(SubjectIndex), {"id": identity, "columns": columns, "pages": count, **place})
    session.execute(insert(SubjectPage), pages)


def look_up(session: Session, indexes: Iterable[SubjectIndex], wanted: pl.Series) -> Iterator[pl.DataFrame]:
    """The rows with the `wanted` hashes, in their stored form and in no order."""
    by_count = defaultdict(list)
    for each in indexes:
        by_count[each.pages].append(each.id)
    for count, identities in by_count.items():
        numbers, found = (wanted % count).unique().to_list(), 0
        query = select(SubjectPage.arrow).where(SubjectPage.index_id.in_(identities), SubjectPage.number.in_(numbers))
        with session.scalars(query, execution_options={"yield_per": _PAGES_AT_ONCE}) as stored:
            for pages in stored.partitions():
                found += len(pages)
                yield from (rows.filter(rows[HASH].is_in(wanted.implode())) for rows in _read_pages(pages))
        if found != len(numbers) * len(identities):
            raise RowsChangedError


def remove_rows(session: Session, chunk: Chunk, content: bytes, rows: pl.Series, all_columns: list[str]) -> None:
    """Takes these rows of the chunk's `content` out of each of its indexes."""
    for each in session.scalars(select(SubjectIndex).filter_by(**chunk.identity)).all():
        stored = chunk.load(content, [each.id_column], all_columns)
        gone = with_hashes(stored.filter(stored[ROW].is_in(rows.implode())), each.id_column)
        for number in (gone[HASH] % each.pages).unique():
            place = {"index_id": each.id, "number": number}
            for page in _read_pages(session.scalars(select(SubjectPage.arrow).filter_by(**place)).all()):
                kept = _write_page(page.filter(~page[ROW].is_in(rows.implode())))
                session.execute(update(SubjectPage).filter_by(**place).values(arrow=kept))


def _write_page(rows: pl.DataFrame) -> bytes:
    if rows.is_empty():
        return b""
    # In the newer layout of text, a page would carry along the bytes of rows that are not in it.
    rows.write_ipc_stream(buffer := io.BytesIO(), compression="zstd", compat_level=pl.CompatLevel.oldest())
    return buffer.getvalue()


def _read_pages(pages: Sequence[bytes]) -> Iterator[pl.DataFrame]:
    """Pages that read alike are joined, since each further step costs as much for a small frame as for a large one."""
    alike = defaultdict(list)
    for rows in map(pl.read_ipc_stream, filter(None, pages)):
        alike[*rows.columns, *rows.dtypes, DECIMAL in rows and rows[DECIMAL][0]].append(rows)
    return map(pl.concat, alike.values())
