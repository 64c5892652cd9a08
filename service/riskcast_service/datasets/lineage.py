"""A version's rows: those of its own file and of the versions that it builds on, less those that any of them drops.

An upsert or a removal leaves the earlier chunks alone, and stores the numbers of the rows that it drops. So earlier
versions read as they did, and reading never has to match keys.
"""

import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import polars as pl
from sqlalchemy import Row, select
from sqlalchemy.orm import Session, aliased

from riskcast import Notice
from riskcast.io.table import DECIMAL, FILE
from riskcast.numerics.arrays import Flags, Ints
from riskcast_service.datasets.chunks import ROW, first_row, load, restore, versions_of
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.orm.datasets import DatasetChunk, DatasetVersion

Value = TypeVar("Value")

_ATTEMPTS = 3
# These warnings tell what an upload did. Unlike doubts about how a file was read, they do not follow its rows.
_ABOUT_THE_UPLOAD = ("columns_added", "repeated_rows", "respelt_id", "several_rows_replaced")


class RowsChangedError(ConflictError):
    def __init__(self, code: str = "dataset_changed", detail: str = "") -> None:
        super().__init__(code, detail or "Rows of the dataset were erased or pruned while it was read. Try again.")


@dataclass(frozen=True)
class Chunk:
    version_id: int
    position: int
    version: int
    """The number of the version whose file it is from."""
    inherited_mark: str = ""
    """The decimal mark that it takes from an earlier file, if its own shows none."""

    @property
    def start(self) -> int:
        return first_row(self.version, self.position)

    @property
    def identity(self) -> dict[str, int]:
        return {"version_id": self.version_id, "position": self.position}

    def fetch(self, session: Session) -> bytes:
        if (content := session.scalar(select(DatasetChunk.parquet).filter_by(**self.identity))) is None:
            raise RowsChangedError
        return content

    def load(
        self, content: bytes, needed: list[str], columns: list[str], numbers: Collection[str] = ()
    ) -> pl.DataFrame:
        """The mark is filled in here, since the earlier file may have no row among those that are read."""
        frame = load(content, needed, columns, numbers, self.start)
        if DECIMAL in frame and self.inherited_mark:
            return frame.with_columns(frame[DECIMAL].fill_null(self.inherited_mark))
        return frame


@dataclass(frozen=True)
class Lineage:
    files: Sequence[Row[Any]]
    """Of the version and those that it builds on, oldest first."""
    columns: list[str]
    chunks: list[Chunk]
    dropped: Ints
    """Row numbers, in rising order."""

    @classmethod
    def of(cls, session: Session, version: DatasetVersion) -> Self:
        child, parent = aliased(DatasetVersion), aliased(DatasetVersion)
        chain = select(child.id, child.parent_id).where(child.id == version.id).cte(recursive=True)
        chain = chain.union_all(select(parent.id, parent.parent_id).join(chain, parent.id == chain.c.parent_id))
        fields = ("id", "version", "mode", "rows", "warnings", "read_as", "dropped_rows")
        query = select(*(getattr(DatasetVersion, name) for name in fields)).join(chain, DatasetVersion.id == chain.c.id)
        files = session.execute(query.order_by(DatasetVersion.version)).all()
        numbers, marks = {file.id: file.version for file in files}, _inherited_marks(files)
        stored = select(DatasetChunk.version_id, DatasetChunk.position).where(DatasetChunk.version_id.in_(numbers))
        chunks = [Chunk(owner, position, numbers[owner], marks[owner]) for owner, position in session.execute(stored)]
        dropped = merge_rows([unpack_rows(file.dropped_rows) for file in files])
        return cls(files, version.columns, sorted(chunks, key=lambda chunk: chunk.start), dropped)

    def scan(
        self, session: Session, needed: list[str], numbers: Collection[str] = ()
    ) -> Iterator[tuple[Chunk, pl.DataFrame]]:
        """Each chunk that has rows in the version, with those rows."""
        height = 0
        for chunk in self.chunks:
            frame = self.current(restore(chunk.load(chunk.fetch(session), needed, self.columns, numbers)))
            height += frame.height
            if frame.height:
                yield chunk, frame
        if not self.files or height != self.files[-1].rows:
            raise RowsChangedError

    def current(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Without the rows that have been replaced or removed."""
        if len(self.dropped) and (gone := is_among(frame[ROW].to_numpy(), self.dropped)).any():
            return frame.filter(~gone)
        return frame

    def labelled(self, frame: pl.DataFrame) -> pl.DataFrame:
        """With the name of each row's file in place of its number."""
        rows = frame.drop(ROW)
        if len(self.files) == 1:
            return rows
        versions = versions_of(frame[ROW])
        label = pl.lit(f"version {versions[0]}") if versions.n_unique() == 1 else "version " + versions.cast(pl.String)
        return rows.with_columns(label.alias(FILE))

    def notices(self, versions: Collection[int]) -> list[Notice]:
        """The warnings from the files of these versions."""
        return [
            Notice(each["code"], f"Version {file.version}: {each['detail']}")
            for file in self.files
            for each in file.warnings
            if file.version in versions and each["code"] not in _ABOUT_THE_UPLOAD
        ]


def read_consistently(
    session: Session, version: DatasetVersion, read: Callable[[Lineage], Value], *, again: bool = True
) -> Value:
    """Reading takes no lock, so its result counts only if the version's hash is the same before and after."""
    for _ in range(_ATTEMPTS if again else 1):
        before = _current_hash(session, version)
        try:
            result = read(Lineage.of(session, version))
        except RowsChangedError:
            continue
        if _current_hash(session, version) == before:
            return result
    _current_hash(session, version)
    raise RowsChangedError


def pruned_error(version: DatasetVersion) -> NotFoundError:
    detail = f"Version {version.version} of dataset {version.dataset.name!r} was pruned, so its rows cannot be read."
    return NotFoundError("dataset_version_pruned", f"{detail} Use a later version.")


def pack_rows(rows: Ints) -> bytes | None:
    """Row numbers as the gaps between them, which compress to almost nothing where a whole month is dropped."""
    return zlib.compress(np.diff(np.sort(rows), prepend=0).astype("<i8").tobytes(), 1) if len(rows) else None


def unpack_rows(packed: bytes | None) -> Ints:
    return np.cumsum(np.frombuffer(zlib.decompress(packed) if packed else b"", "<i8"))


def merge_rows(parts: Sequence[Ints]) -> Ints:
    return np.sort(np.concatenate([np.empty(0, np.int64), *parts]), kind="stable")


def is_among(rows: Ints, ordered: Ints) -> Flags:
    if not len(ordered):
        return np.zeros(len(rows), dtype=bool)
    found: Flags = ordered.take(np.searchsorted(ordered, rows), mode="clip") == rows
    return found


def _current_hash(session: Session, version: DatasetVersion) -> str:
    # SQLite gives a deleted version's id to the next one.
    identity = {"id": version.id, "dataset_id": version.dataset_id, "version": version.version}
    state = session.execute(select(DatasetVersion.content_hash, DatasetVersion.pruned_at).filter_by(**identity)).first()
    if state is None:
        raise NotFoundError("dataset_version_not_found", f"Version {version.version} has just been deleted.")
    if state.pruned_at:
        raise pruned_error(version)
    return str(state.content_hash)


def _inherited_marks(files: Sequence[Row[Any]]) -> dict[int, str]:
    """By version id: the mark of the last file before it that settles one, as in `find_decimal_mark`."""
    marks, mark = {}, ""
    for file in files:
        marks[file.id] = mark
        if file.mode != "remove" and (reading := file.read_as):
            if reading["decimal"] or reading["format"] == "parquet":
                mark = reading["decimal"] or "."
            elif reading["separator"] in (",", None):
                mark = ""
    return marks
