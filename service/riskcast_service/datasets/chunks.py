"""A file's rows as chunks of Parquet.

A column of text that is certainly numbers is stored as numbers, so that a refit need not parse it. Beside it go the
spellings that the numbers would not give back, such as `007` and `1.50`, since it may yet be used as an id.
A column of dates like 2024-03-31 is stored as dates, which lose nothing.
"""

import io
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO

import polars as pl

from riskcast.io.dates import certain_dates
from riskcast.io.numbers import certain_numbers
from riskcast.io.reading import RESERVED
from riskcast.io.table import ADDED, DECIMAL, LINE, find_column, user_columns

_CELLS_PER_CHUNK = 4_000_000
# The file readers refuse column names with this prefix, so it cannot clash.
_SPELLING = f"{RESERVED}spelling of "
ROW = f"{RESERVED}row"
"""A row's number in its dataset, which never changes: its version, its chunk, and its first place in that chunk."""
_VERSION_SHIFT, _POSITION_SHIFT = 40, 23


@dataclass
class Spool:
    """Chunks wait in a temporary file, so that the database is not locked while an upload is parsed."""

    file: IO[bytes]
    rows: int = 0
    columns: list[str] = field(default_factory=list)
    _sizes: list[int] = field(default_factory=list)

    def fill(self, batches: Iterable[pl.DataFrame]) -> None:
        for batch in batches:
            if LINE not in batch:
                batch = batch.with_columns(pl.int_range(self.rows + 1, self.rows + 1 + batch.height).alias(LINE))
            self.rows += batch.height
            self.columns = list(dict.fromkeys([*self.columns, *user_columns(batch)]))
            for part in batch.iter_slices(max(1, _CELLS_PER_CHUNK // batch.width)):
                self._sizes.append(self.file.write(_encode(part)))

    def __iter__(self) -> Iterator[bytes]:
        self.file.seek(0)
        return map(self.file.read, self._sizes)


def first_row(version: int, position: int) -> int:
    """The `ROW` with which a chunk starts. Rows in the order of these numbers are in the order of upload."""
    return (version << _VERSION_SHIFT) + (position << _POSITION_SHIFT)


def versions_of(rows: pl.Series) -> pl.Series:
    """The version whose file brought each `ROW`."""
    return rows // (1 << _VERSION_SHIFT)


def decode(
    chunk: bytes, needed: list[str], all_columns: list[str], numbers: Collection[str], start: int = 0
) -> pl.DataFrame:
    """The `needed` columns as the file spelt them. Those in `numbers` stay numeric if they were stored so."""
    return restore(load(chunk, needed, all_columns, numbers, start))


def load(chunk: bytes, needed: list[str], all_columns: list[str], numbers: Collection[str], start: int) -> pl.DataFrame:
    """Those of the `needed` columns that the chunk has, in their stored form. `start` is its `first_row`."""
    positions = {name: index for index, name in enumerate(pl.read_parquet_schema(io.BytesIO(chunk)))}
    # An appended file may spell a column's name with other case or spacing.
    stored = {name: stored_name for name in needed if (stored_name := find_column(name, positions, all_columns))}
    stored |= {
        _SPELLING + name: _SPELLING + stored_name
        for name, stored_name in stored.items()
        if _SPELLING + stored_name in positions and name not in numbers
    }
    stored |= {name: name for name in (*ADDED, ROW) if name in positions}
    frame = pl.read_parquet(io.BytesIO(chunk), columns=[positions[name] for name in stored.values()])
    return _numbered(pl.DataFrame([frame[stored_name].alias(name) for name, stored_name in stored.items()]), start)


def restore(frame: pl.DataFrame) -> pl.DataFrame:
    return pl.DataFrame([restore_column(frame, name) for name in frame.columns if not name.startswith(_SPELLING)])


def restore_column(frame: pl.DataFrame, name: str) -> pl.Series:
    """As text again, if it was loaded with its spellings."""
    if _SPELLING + name not in frame:
        return frame[name]
    spellings, text = frame[_SPELLING + name].alias(""), frame[name].alias("").cast(pl.String)
    return spellings.zip_with(spellings.is_not_null(), text).alias(name)


def without_rows(chunk: bytes, start: int, rows: pl.Series) -> bytes:
    """The chunk written anew. The rows that remain keep their types, and their numbers, which it now stores."""
    frame = _numbered(pl.read_parquet(io.BytesIO(chunk)), start)
    return _write(frame.filter(~frame[ROW].is_in(rows.implode())))


def _numbered(frame: pl.DataFrame, start: int) -> pl.DataFrame:
    if ROW in frame:
        return frame
    return frame.hstack([pl.int_range(start, start + frame.height, eager=True).alias(ROW)])


def _encode(rows: pl.DataFrame) -> bytes:
    mark = rows[DECIMAL][0] if DECIMAL in rows else ""
    return _write(pl.DataFrame([stored for column in rows for stored in _stored_columns(column, mark)]))


def _write(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(buffer := io.BytesIO(), statistics=False, compression_level=1)
    return buffer.getvalue()


def _stored_columns(column: pl.Series, mark: str | None) -> list[pl.Series]:
    if column.dtype != pl.String or column.name in ADDED:
        return [column]
    if (dates := certain_dates(text := column.alias(""))) is not None:
        return [dates.alias(column.name)]
    if (values := certain_numbers(text, mark)) is None:
        return [column]
    spellings = text.set(text.eq_missing(values.cast(pl.String)), None)
    return [values.alias(column.name), spellings.alias(_SPELLING + column.name)]
