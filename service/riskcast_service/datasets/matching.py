"""Finds the earlier rows that an upsert replaces, or that a removal leaves out. It reads a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from sqlalchemy.orm import Session

from riskcast import InputError, Notice
from riskcast.errors import counted, list_some, quote
from riskcast.io.frames import concat_files
from riskcast.io.ids import read_ids
from riskcast.io.table import LINE, FrameTable, find_column
from riskcast.numerics.arrays import Ints
from riskcast_service.datasets.chunks import ROW, Spool, decode, first_row
from riskcast_service.datasets.columns import list_names
from riskcast_service.datasets.key_cells import cell_texts, compare
from riskcast_service.datasets.keys import Key
from riskcast_service.datasets.lineage import Lineage


@dataclass(frozen=True)
class Outcome:
    """What a file does to the version that it builds on."""

    added: int = 0
    replaced: int = 0
    removed: int = 0
    earlier: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """The numbers of the earlier rows that go."""
    repeats: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Those of the file's own rows that go, counted as if it were version 0."""
    notices: list[Notice] = field(default_factory=list)

    def dropped(self, version: int) -> Ints:
        return np.concatenate([self.earlier, self.repeats + first_row(version, 0)])


@dataclass(frozen=True)
class Matcher:
    """It only reads, and ends the session's transaction before any long work, which PostgreSQL would cut short."""

    session: Session
    base: Lineage
    key: Key
    spool: Spool
    columns: list[str]
    """Of the version that is being made."""

    def upsert(self) -> Outcome:
        new, old, notices = self._match(adding=True)
        repeats = self._repeats(new)
        replaced = old.select(self._fields).n_unique() if old.height else 0
        if len(repeats):
            detail = f"Left out {counted(len(repeats), 'row')} repeated from earlier in the file ({_lines(repeats)})."
            notices.append(Notice("repeated_rows", detail))
        if old.height > replaced and not self.key.is_modelled:
            detail = (
                f"{old.height:,} earlier rows were replaced by {replaced:,}, since several had the same "
                f"{list_names(self.key.names)}. If `key` lacks a column, upload the file again with that column in it "
                f"and with `base_version` {self.base.files[-1].version}."
            )
            notices.append(Notice("several_rows_replaced", detail))
        added, removed = new.height - len(repeats) - replaced, old.height - replaced
        return Outcome(added, replaced, removed, old[ROW].to_numpy(), repeats[ROW].to_numpy(), notices)

    def remove(self) -> Outcome:
        new, old, _ = self._match(adding=False)
        if old.is_empty():
            detail = f"No row of the dataset has the {list_names(self.key.names)} of any row of the file."
            raise InputError("keys_not_found", f"{detail} Write them as the dataset does, mistakes and all.")
        if old.height == self.base.files[-1].rows:
            raise InputError("no_rows", 'The file would remove every row. To start again, use `mode` "replace".')
        unmatched = new.join(old, on=self._fields, how="anti", maintain_order="left")
        detail = f"{counted(unmatched.height, 'row')} of the file matched no row of the dataset ({_lines(unmatched)})."
        notices = [Notice("keys_not_found", detail)] if unmatched.height else []
        return Outcome(removed=old.height, earlier=old[ROW].to_numpy(), notices=notices)

    @property
    def _fields(self) -> list[str]:
        """What frames of keys call the key's columns, since polars reads some names as patterns."""
        return [f"key {at}" for at in range(len(self.key.columns))]

    def _match(self, *, adding: bool) -> tuple[pl.DataFrame, pl.DataFrame, list[Notice]]:
        """The keys of the file's rows, and those of the earlier rows that match one, as numbers."""
        self.session.commit()
        new = pl.concat(self._file_keys(adding))
        # A date's reading depends on the rest of its column, so the first pass only collects the distinct cells.
        earlier = {name: pl.Series(dtype=pl.String) for name in self._fields}
        for texts in self._earlier_keys():
            earlier = {name: pl.concat([seen, texts[name]]).unique() for name, seen in earlier.items()}
        values, notices = {}, []
        for at, (name, column) in enumerate(zip(self._fields, self.key.columns, strict=True)):
            firsts = new.unique(name, keep="first", maintain_order=True)
            values[name], found = compare(
                column, firsts[name].alias(""), firsts[LINE], earlier[name].sort(), is_first=at == 0, adding=adding
            )
            notices += found
        new = _as_values(new, values)
        keys = new.select(self._fields).unique()
        old = [_as_values(texts, values).join(keys, on=self._fields, how="semi") for texts in self._earlier_keys()]
        return new, pl.concat([new.clear().drop(LINE), *old]), notices

    def _file_keys(self, adding: bool) -> Iterator[pl.DataFrame]:
        for name in self.key.names:
            if not find_column(name, self.spool.columns, self.columns):
                detail = f"The file has no column {quote(name)}, which is in the key {list_names(self.key.names)}."
                raise InputError("missing_column", f"{detail} Add it, or name the columns to match by in `key`.")
        for frame in self._file_rows(self.key.names):
            for column in self.key.columns:
                if adding and column.kind == "id" and column.name in frame:
                    read_ids(FrameTable(frame, (), "").column(column.name, np.arange(frame.height)))
            yield self._texts(frame).with_columns(frame[LINE].cast(pl.Int64))

    def _earlier_keys(self) -> Iterator[pl.DataFrame]:
        yield from (self._texts(frame) for _, frame in self.base.scan(self.session, self.key.names))
        self.session.commit()

    def _texts(self, frame: pl.DataFrame) -> pl.DataFrame:
        texts = {name: cell_texts(frame, column) for name, column in zip(self._fields, self.key.columns, strict=True)}
        return pl.DataFrame(texts | {ROW: frame[ROW]})

    def _file_rows(self, names: list[str]) -> Iterator[pl.DataFrame]:
        for position, chunk in enumerate(self.spool):
            yield decode(chunk, names, self.columns, (), first_row(0, position))

    def _repeats(self, new: pl.DataFrame) -> pl.DataFrame:
        """The file's rows that repeat an earlier one of its own. Rows of one key that differ are refused, since the
        order of a file's rows does not say which is right."""
        shared = new.filter(new.select(self._fields).is_duplicated())
        if shared.is_empty():
            return shared
        others = [name for name in self.columns if name not in self.key.names]
        rows = concat_files([each.filter(each[ROW].is_in(shared[ROW].implode())) for each in self._file_rows(others)])
        cells = [rows[name] for name in others if name in rows and not rows[name].dtype.is_nested()]
        shared = shared.with_columns(column.alias(f"cell {at}") for at, column in enumerate(cells))
        distinct = shared.filter(pl.struct(pl.exclude(ROW, LINE)).is_first_distinct())
        if (clashing := distinct.filter(distinct.select(self._fields).is_duplicated())).height:
            pair = clashing.join(clashing.head(1), on=self._fields, how="semi", maintain_order="left")[LINE]
            detail = (
                f"Lines {pair[0]} and {pair[1]} have the same {list_names(self.key.names)} but differ, and so do "
                f"{clashing.height:,} rows in all. Keep one row for each key, or add a column to `key`. To replace a "
                'whole month, take it out with `mode` "remove", and then append it.'
            )
            raise InputError("duplicate_key", detail)
        return shared.join(distinct, on=ROW, how="anti", maintain_order="left")


def _as_values(texts: pl.DataFrame, values: dict[str, pl.DataFrame]) -> pl.DataFrame:
    """Null where a cell is like none of the file's."""
    return texts.with_columns(
        texts[name].replace_strict(table["text"], table["value"], default=None) for name, table in values.items()
    )


def _lines(rows: pl.DataFrame) -> str:
    return f"line {list_some(map(str, rows[LINE]), rows.height)}"
