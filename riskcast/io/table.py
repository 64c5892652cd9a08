"""Columns by name, from a frame or from JSON rows, with the means to say where a cell came from."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, list_some, quote
from riskcast.io.column import Column
from riskcast.io.numbers import plain_numbers
from riskcast.numerics.arrays import Flags, Floats, Ints

# Readers add these columns, so that every cell stays as typed and still knows its line, file and decimal mark.
LINE = "_riskcast_line"
FILE = "_riskcast_file"
DECIMAL = "_riskcast_decimal"
ADDED = (LINE, FILE, DECIMAL)

# The days from 1970 between which Python can hold a date.
_FIRST_DAY, _LAST_DAY = -719_160, 2_932_896


class Table(ABC):
    @abstractmethod
    def has(self, name: str) -> bool: ...

    @abstractmethod
    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        """The cells of `rows`. Unless `required`, a subject whose rows lack the column has blanks."""

    def plain_numbers(self, names: Sequence[str], rows: Ints) -> Floats | None:
        """These columns by `rows`, with NaN for a blank, if there is a quicker way than to read each."""
        return None


def user_columns(frame: pl.DataFrame) -> list[str]:
    return [name for name in frame.columns if name not in ADDED]


def normalised_name(name: object) -> str:
    return "".join(str(name).split()).casefold()


def find_column(name: str, present: Collection[str], named: Collection[str]) -> str | None:
    """The exact name, or else the one match ignoring case and spaces that is not itself `named`."""
    if name in present:
        return name
    matches = [other for other in present if other not in named and normalised_name(other) == normalised_name(name)]
    if len(matches) > 1:
        found = list_some(map(quote, matches), len(matches))
        raise InputError("ambiguous_column", f"Column {quote(name)} could be {found}. Use the exact name.")
    return matches[0] if matches else None


def missing_column(name: str, present: Collection[str], where: str) -> InputError:
    spellings = {normalised_name(other): other for other in present if other not in ADDED}
    if near := get_close_matches(normalised_name(name), spellings, n=1):
        hint = f"Did you mean {quote(spellings[near[0]])}? Use the same name in the spec and the data."
    else:
        hint = f"It has {list_some(map(quote, spellings.values()), len(spellings), 20) or 'no columns'}."
    return InputError("missing_column", f"{where} has no column {quote(name)}. {hint}")


def readable(cells: pl.Series) -> pl.Series:
    """The column as numbers, dates or text."""
    if cells.dtype == pl.Duration:
        detail = (
            f"Column {quote(cells.name)} holds durations, but the spec's times are plain numbers. Divide it by the "
            "unit that `period` counts, such as pd.Timedelta(days=1), or use polars' `.dt.total_days(fractional=True)`."
        )
        raise InputError("unusable_column", detail)
    if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Object, pl.Time):
        detail = f"Column {quote(cells.name)} is of type {cells.dtype}. Convert it to numbers, dates or text."
        raise InputError("unusable_column", detail)
    if cells.dtype.is_temporal():
        ticks = {"ms": 1e3, "us": 1e6, "ns": 1e9}[cells.dtype.time_unit] if isinstance(cells.dtype, pl.Datetime) else 0
        counts, per_day = cells.alias("").to_physical(), int(86_400 * ticks or 1)
        first, last = max(_FIRST_DAY * per_day, -(2**63)), min(_LAST_DAY * per_day, 2**63 - 1)
        if len(beyond := ((counts < first) | (counts > last)).arg_true()):
            detail = f"Column {quote(cells.name)} holds an endless date at row {beyond[0] + 1}. Correct or blank it."
            raise InputError("not_a_date", detail)
    is_text = cells.dtype == pl.Null or isinstance(cells.dtype, pl.Categorical | pl.Enum)
    return cells.cast(pl.String) if is_text else cells


def as_text(column: pl.Series, decimal_comma: bool = False) -> pl.Series:
    text = readable(column).cast(pl.String)
    if not column.dtype.is_numeric():
        return text
    # An id stored as 7.0 in one file is the 7 of another.
    text = text.str.replace(r"\.0+$", "").replace("NaN", None)
    return text.str.replace(".", ",", literal=True) if decimal_comma else text


@dataclass(frozen=True)
class FrameTable(Table):
    frame: pl.DataFrame
    named: Collection[str]
    subject: str
    name: str | None = None
    """Of a joined table."""

    def has(self, name: str) -> bool:
        return find_column(name, self.frame.columns, self.named) is not None

    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        found = find_column(name, self.frame.columns, self.named)
        if found is None:
            raise missing_column(name, self.frame.columns, f"Table {quote(self.name)}" if self.name else "The data")
        cells = readable(self.frame[found]).alias("")
        if len(rows) != len(cells) or not np.array_equal(rows, self._every_row):
            cells = cells.gather(rows)
        marks = [flags[rows] for flags in self._decimal_marks] if cells.dtype == pl.String else []
        return Column(name, cells, lambda at: self._locate(int(rows[at])), *marks)

    @cached_property
    def _every_row(self) -> Ints:
        return np.arange(self.frame.height)

    @cached_property
    def _decimal_marks(self) -> list[Flags]:
        """The rows from a file with a decimal comma, and those from one with a point."""
        return [self.frame[DECIMAL].eq_missing(mark).to_numpy() for mark in ",."] if DECIMAL in self.frame else []

    def _locate(self, row: int) -> str:
        place = f"line {self.frame[LINE][row]}" if LINE in self.frame else f"row {row + 1}"
        if FILE in self.frame:
            place = f"{place} of {self.frame[FILE][row]}"
        if self.name:
            place = f"{place} of table {quote(self.name)}"
        column = find_column(self.subject, self.frame.columns, self.named) if self.subject else None
        subject = None if column is None else self.frame[column][row]
        return place if subject is None else f"{place} (subject {quote(subject)})"


class RecordTable(Table):
    """Histories sent as rows of names and values. Each subject's columns are matched on their own."""

    def __init__(
        self, ids: Sequence[object], histories: Sequence[Sequence[Mapping[str, Any]]], named: Collection[str]
    ) -> None:
        self.ids = ids
        self.named = named
        self.records: list[Mapping[str, Any]] = []
        self.names: list[set[str]] = []
        self.owners: list[int] = []
        for subject, history in enumerate(histories):
            self.records += history
            self.names.append(set().union(*history))
            self.owners += [subject] * len(history)

    @property
    def subject(self) -> Ints:
        return np.array(self.owners, dtype=np.int64)

    def has(self, name: str) -> bool:
        return any(name in names or find_column(name, names.difference(self.named), ()) for names in self.names)

    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        return Column(name, self._cells([name], rows, required), lambda at: self._locate(int(rows[at])))

    def plain_numbers(self, names: Sequence[str], rows: Ints) -> Floats | None:
        """Plain numbers read the same whichever column they are in, so all are converted at once."""
        values = plain_numbers(self._cells(names, rows, required=True)) if names else None
        return None if values is None else values.reshape(len(rows), len(names)).T

    def _cells(self, names: Sequence[str], rows: Ints, required: bool) -> list[Any]:
        """Row after row."""
        places, records = rows.tolist(), self.records
        try:
            found = map(itemgetter(*names), map(records.__getitem__, places))
            return list(found if len(names) == 1 else chain.from_iterable(found))
        except KeyError:
            spellings = [self._spellings(name, required) for name in names]
            return [records[row].get(own[self.owners[row]]) for row in places for own in spellings]

    def _spellings(self, name: str, required: bool) -> list[str]:
        """Each subject's name for a column."""
        found = [find_column(name, names, self.named) for names in self.names]
        if required and None in found:
            subject = found.index(None)
            where = f"The history of subject {quote(self.ids[subject])}"
            raise missing_column(name, sorted(map(str, self.names[subject])), where)
        return [own or name for own in found]

    def _locate(self, row: int) -> str:
        subject = self.owners[row]
        return f"row {row - self.owners.index(subject) + 1} of subject {quote(self.ids[subject])}"
