"""What each column holds, read by the fit's own rules, and what its name hints at."""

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
from riskcast.onboarding.fates import read_levels
from riskcast.onboarding.findings import read_around
from riskcast.spec import DateOrder

_READABLE_SHARE = 0.8
_FEW_LEVELS = 12
_CELLS_TRIED_FIRST = 200
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")


@dataclass(frozen=True)
class Profile:
    name: str
    kind: Literal["number", "date", "text", "unusable"]
    values: Floats
    """NaN for a blank or a bad cell. Dates are in days, and text is a place among the levels."""
    column: Column | None = None
    fault: str | None = None
    """Why the fit would refuse some of its cells."""
    guessed_order: DateOrder | None = None
    """For dates that do not show their order: the one that they were read in, for now."""

    @cached_property
    def filled(self) -> Flags:
        return ~np.isnan(self.values)

    @cached_property
    def kinds(self) -> Floats:
        return np.unique(self.values[self.filled])

    @property
    def whole(self) -> bool:
        return not (self.kinds % 1).any()

    def hints(self, words: str) -> bool:
        return hints(self.name, words)


def hints(name: str, words: str) -> bool:
    """Whether a word of the name is one of `words`, which may be patterns. `LoanID` has the words loan and id."""
    return any(re.fullmatch("|".join(words.split()), word.lower()) for word in _WORD.findall(name))


def read_profiles(frame: pl.DataFrame, order: DateOrder | None) -> dict[str, Profile]:
    table, rows, profiles = FrameTable(frame, frame.columns, ""), np.arange(frame.height), {}
    for name in user_columns(frame):
        try:
            profiles[name] = _profile(table.column(name, rows), order)
        except InputError as error:
            profiles[name] = Profile(name, "unusable", np.full(frame.height, np.nan), fault=error.detail)
    return profiles


def _profile(column: Column, order: DateOrder | None) -> Profile:
    cells = pl.Series(column.cells)
    if cells.dtype.is_temporal():
        return _as_dates(column, order)
    values, errors = read_around(column, read_numbers)
    numbers = Profile(column.name, "number", values, column, errors[0].detail if errors else None)
    if not errors:
        return (_packed(column, values) and _if_dates(column, order)) or numbers
    if dates := _if_dates(column, order):
        return dates
    mostly = numbers.filled.sum() >= _READABLE_SHARE * cells.count() and len(numbers.kinds) > _FEW_LEVELS
    if mostly or all(error.code != "not_a_number" for error in errors):
        return numbers
    return Profile(column.name, "text", read_levels(column)[0], column)


def _packed(column: Column, values: Floats) -> bool:
    with suppress(InputError):
        refuse_packed_dates(Column(column.name, column.cells, str), np.nan_to_num(values, nan=200_001))
        return False
    return bool(np.isfinite(values).any())


def _if_dates(column: Column, order: DateOrder | None) -> Profile | None:
    cells = pl.Series(column.cells).drop_nulls().unique(maintain_order=True).head(_CELLS_TRIED_FIRST)
    first = _as_dates(Column(column.name, cells, str), order)
    if first.filled.sum() < (_READABLE_SHARE * len(cells) if first.fault else 1):
        return None
    return _as_dates(column, order)


def _as_dates(column: Column, order: DateOrder | None) -> Profile:
    values, errors = read_around(column, partial(read_dates, order=order))
    if not any(error.code == "ambiguous_date" for error in errors):
        return Profile(column.name, "date", values, column, errors[0].detail if errors else None)
    # Read the wrong way, the first days of a year's months would be twelve days running.
    readings = {each: _as_dates(column, each) for each in ORDERS}
    best = max(ORDERS, key=lambda each: (readings[each].filled.sum(), _usual_gap(readings[each]), each != "year_first"))
    return replace(readings[best], guessed_order=best)


def _usual_gap(dates: Profile) -> float:
    return min(float(np.median(np.diff(dates.kinds))), 28) if len(dates.kinds) > 1 else 0
