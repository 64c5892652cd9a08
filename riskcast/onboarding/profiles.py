"""Each column's type and values, read by the same rules as in a fit, and the words in its name."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import polars as pl

from riskcast.data.clock import refuse_packed_dates
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.dates import ORDERS, read_dates
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable, user_columns
from riskcast.numerics.arrays import Flags, Floats
from riskcast.onboarding.findings import read_or_blank
from riskcast.spec import DateOrder
from riskcast.spec.codes import code_key, code_text

_READABLE_SHARE = 0.8
_FEW_LEVELS = 12
_CELLS_TRIED_FIRST = 200
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


@dataclass(frozen=True)
class ColumnProfile:
    name: str
    kind: Literal["number", "date", "text", "unusable"]
    values: Floats
    """NaN for a blank or a bad cell. Dates are in days, and text is the index of its level."""
    column: Column | None = None
    error: str | None = None
    """Why the fit would refuse some of its cells."""
    guessed_order: DateOrder | None = None
    """For dates in which the order of day and month is ambiguous: the order that was assumed."""

    @cached_property
    def filled(self) -> Flags:
        return ~np.isnan(self.values)

    @cached_property
    def unique(self) -> Floats:
        return np.unique(self.values[self.filled])

    @property
    def is_integer(self) -> bool:
        return not (self.unique % 1).any()

    def name_has(self, words: str) -> bool:
        return has_word(self.name, words)


def has_word(name: str, words: str) -> bool:
    """Whether a word of the name is one of `words`, which may be patterns. `LoanID` has the words loan and id."""
    return any(re.fullmatch("|".join(words.split()), word.lower()) for word in _WORD.findall(name))


def read_levels(column: Column) -> tuple[Floats, list[str]]:
    """The index of each cell's level, with NaN for a blank, and the levels as they are first spelt."""
    cells, index = column.distinct()
    keys = [code_key(cell) for cell in cells]
    spellings = {key: code_text(cell) for key, cell in zip(keys[::-1], cells[::-1], strict=True)}
    level_of = {key: at for at, key in enumerate(dict.fromkeys(filter(None, keys)))}
    values = np.array([level_of.get(key, np.nan) for key in keys], dtype=float)
    return values[index], [spellings[key] for key in level_of]


def read_profiles(frame: pl.DataFrame, order: DateOrder | None) -> dict[str, ColumnProfile]:
    table = FrameTable(frame, frame.columns, "")
    rows = np.arange(frame.height)
    profiles = {}
    for name in user_columns(frame):
        try:
            profiles[name] = _profile(table.column(name, rows), order)
        except InputError as error:
            profiles[name] = ColumnProfile(name, "unusable", np.full(frame.height, np.nan), error=error.detail)
    return profiles


def _profile(column: Column, order: DateOrder | None) -> ColumnProfile:
    cells = pl.Series(column.cells)
    if cells.dtype.is_temporal():
        return _as_dates(column, order)
    values, errors = read_or_blank(column, read_numbers)
    numbers = ColumnProfile(column.name, "number", values, column, errors[0].detail if errors else None)
    if (errors or _looks_like_packed_dates(column, values)) and (dates := _try_dates(column, order)):
        return dates
    mostly_numbers = numbers.filled.sum() >= _READABLE_SHARE * cells.count() and len(numbers.unique) > _FEW_LEVELS
    if mostly_numbers or all(error.code != "not_a_number" for error in errors):
        return numbers
    return ColumnProfile(column.name, "text", read_levels(column)[0], column)


def _looks_like_packed_dates(column: Column, values: Floats) -> bool:
    """Whether the numbers are like 202401 or 20240131."""
    with suppress(InputError):
        refuse_packed_dates(Column(column.name, column.cells, str), np.nan_to_num(values, nan=200_001))
        return False
    return bool(np.isfinite(values).any())


def _try_dates(column: Column, order: DateOrder | None) -> ColumnProfile | None:
    """The column as dates, or None if its first distinct cells are not dates."""
    cells = pl.Series(column.cells).drop_nulls().unique(maintain_order=True).head(_CELLS_TRIED_FIRST)
    first = _as_dates(Column(column.name, cells, str), order)
    if first.filled.sum() < (_READABLE_SHARE * len(cells) if first.error else 1):
        return None
    return _as_dates(column, order)


def _as_dates(column: Column, order: DateOrder | None) -> ColumnProfile:
    values, errors = read_or_blank(column, partial(read_dates, order=order))
    if not any(error.code == "ambiguous_date" for error in errors):
        return ColumnProfile(column.name, "date", values, column, errors[0].detail if errors else None)
    # Prefer monthly gaps: read in the wrong order, 01/01, 01/02, ... are consecutive days.
    by_order = {each: _as_dates(column, each) for each in ORDERS}
    best = max(
        ORDERS, key=lambda each: (by_order[each].filled.sum(), _median_gap(by_order[each]), each != "year_first")
    )
    return replace(by_order[best], guessed_order=best)


def _median_gap(dates: ColumnProfile) -> float:
    return min(float(np.median(np.diff(dates.unique))), 28) if len(dates.unique) > 1 else 0
