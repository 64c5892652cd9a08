"""Each column's type and values, read by the same rules as in a fit, and the words in its name."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.dates import ORDERS, keeps_one_day, read_dates_and_order
from riskcast.io.numbers import read_numbers
from riskcast.io.numeric_dates import EPOCH_DAYS, find_packing, serial_days
from riskcast.io.table import FrameTable, user_columns
from riskcast.numerics.arrays import Flags, Floats
from riskcast.onboarding.findings import read_or_blank
from riskcast.spec.codes import code_key, code_text
from riskcast.spec.tables import DateOrder, Epoch

_READABLE_SHARE = 0.8
_FEW_LEVELS = 12
_CELLS_TRIED_FIRST = 200
_TEN_YEARS = 3653
# From 1920 to 2070, in days from 1970.
_EARLIEST_SERIAL, _LATEST_SERIAL = -5 * _TEN_YEARS, 10 * _TEN_YEARS
_DATE_WORDS = r"\w*date dt \w*time(?:stamp)? month period due maturity"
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
    shown_order: DateOrder | None = None
    """The order that the whole column shows, where a few of its cells might not. A spec should state it."""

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


def read_profiles(frame: pl.DataFrame, order: DateOrder | None, epoch: Epoch | None = None) -> dict[str, ColumnProfile]:
    """With an `epoch`, numbers are dates if they fall in living memory and, by name or by day, look like dates."""
    table = FrameTable(frame, frame.columns, "")
    rows = np.arange(frame.height)
    profiles = {}
    for name in user_columns(frame):
        try:
            profiles[name] = _profile(table.column(name, rows), order, epoch)
        except InputError as error:
            profiles[name] = ColumnProfile(name, "unusable", np.full(frame.height, np.nan), error=error.detail)
    return profiles


def _profile(column: Column, order: DateOrder | None, epoch: Epoch | None) -> ColumnProfile:
    cells = pl.Series(column.cells)
    if cells.dtype.is_temporal():
        return as_dates(column, order)
    values, errors = read_or_blank(column, read_numbers)
    numbers = ColumnProfile(column.name, "number", values, column, errors[0].detail if errors else None)
    if epoch and not errors and _looks_like_serials(numbers, epoch):
        return as_dates(column, order, epoch)
    if (errors or find_packing(numbers.unique)) and (dates := _try_dates(column, order)):
        return dates
    mostly_numbers = numbers.filled.sum() >= _READABLE_SHARE * cells.count() and len(numbers.unique) > _FEW_LEVELS
    if mostly_numbers or all(error.code != "not_a_number" for error in errors):
        return numbers
    return ColumnProfile(column.name, "text", read_levels(column)[0], column)


def _looks_like_serials(numbers: ColumnProfile, epoch: Epoch) -> bool:
    if len(numbers.unique) == 0:
        return False
    days = serial_days(numbers.unique, epoch)
    # An amount may be of the same size, but a count of months or a score is far smaller.
    is_recent = (days > _EARLIEST_SERIAL) & (days < _LATEST_SERIAL) & (np.abs(days - EPOCH_DAYS[epoch]) > _TEN_YEARS)
    if is_recent.mean() < 0.5:
        return False
    days = days[is_recent]
    is_narrow = len(days) > _FEW_LEVELS and np.ptp(days) < 3 * _TEN_YEARS and numbers.is_integer
    is_round = (numbers.unique[is_recent] % 5 == 0).all() and numbers.unique[-1] < 1e6
    is_id = numbers.name_has("id number no")
    return numbers.name_has(_DATE_WORDS) or keeps_one_day(days) or bool(is_narrow and not is_round and not is_id)


def _try_dates(column: Column, order: DateOrder | None) -> ColumnProfile | None:
    """The column as dates, or None if its first distinct cells are not dates."""
    cells = pl.Series(column.cells).drop_nulls().unique(maintain_order=True).head(_CELLS_TRIED_FIRST)
    first = as_dates(Column(column.name, cells, str), order)
    if first.filled.sum() < (_READABLE_SHARE * len(cells) if first.error else 1):
        return None
    return as_dates(column, order)


def as_dates(column: Column, order: DateOrder | None, epoch: Epoch | None = None) -> ColumnProfile:
    """Also for a column that the user names as a time, whatever it looked like."""
    shown = None

    def read(cells: Column) -> Floats:
        nonlocal shown
        days, shown = read_dates_and_order(cells, order, epoch)
        return days

    values, errors = read_or_blank(column, read)
    if order or not any("`data.date_order`" in error.detail for error in errors if error.code == "ambiguous_date"):
        return ColumnProfile(column.name, "date", values, column, errors[0].detail if errors else None, None, shown)
    # Prefer monthly gaps: read in the wrong order, 01/01, 01/02, ... are consecutive days.
    by_order = {each: as_dates(column, each, epoch) for each in ORDERS}
    best = max(
        ORDERS, key=lambda each: (by_order[each].filled.sum(), _median_gap(by_order[each]), each != "year_first")
    )
    return replace(by_order[best], guessed_order=best, shown_order=None)


def _median_gap(dates: ColumnProfile) -> float:
    return min(float(np.median(np.diff(dates.unique))), 28) if len(dates.unique) > 1 else 0
