"""The columns of a spec's covariates, as numbers, for a sample of each period's rows."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.errors import InputError
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_levels, read_number_cells
from riskcast.validation.arrivals.periods import Reports

_MOST_ROWS = 3000


class Steps(NamedTuple):
    """One period's values of the subjects that had an earlier row, beside their last two. A blank is NaN."""

    now: Floats
    before: Floats
    earlier: Floats
    """The value before `before` or, for a subject's second row, `before` again."""

    def filled(self) -> "Steps":
        """Without the subjects whose last two values are not both known."""
        if not np.isnan(self.now + self.before + self.earlier).any():
            return self
        known = ~np.isnan(self.now + self.before)
        earlier = np.where(np.isnan(self.earlier), self.before, self.earlier)
        return Steps(self.now[known], self.before[known], earlier[known])


@dataclass(frozen=True)
class ColumnSample:
    name: str
    is_category: bool
    steps: list[Steps]
    """By period. Every column has the same subjects."""
    entrants: list[Floats]
    """By period: the values on the subjects' first rows."""


def sample_columns(reports: Reports) -> Iterator[ColumnSample]:
    parts = []
    for at in range(len(reports.places)):
        places = reports.with_values(at)
        now, first = (_thinned(places[reports.is_first[places] == is_first]) for is_first in (False, True))
        parts += [now, now - 1, now - 2 + reports.is_first[now - 1], first]
    wanted, place = np.unique(np.concatenate(parts), return_inverse=True)
    bounds = list(pairwise([0, *accumulate(map(len, parts))]))
    for name, is_category, values in _read_columns(reports.rows.take(wanted)):
        gathered = values[place]
        own = [gathered[start:stop] for start, stop in bounds]
        yield ColumnSample(name, is_category, list(map(Steps, own[::4], own[1::4], own[2::4])), own[3::4])


def row_keys(rows: Rows) -> Ints:
    """Equal for rows that have the same value in every column."""
    columns = {f"column {at}": values for at, (*_, values) in enumerate(_read_columns(rows))}
    return pl.DataFrame(columns | {"": np.zeros(len(rows.time))}).hash_rows().to_numpy().view(np.int64)


def read_values(rows: Rows, covariate: Covariate) -> Floats:
    """As delivered, before any transform. A category's levels are numbered."""
    column = rows.column(covariate.column or "")
    if covariate.kind == "time_to_maturity":
        return rows.clock.read(column)
    if covariate.kind != "category":
        return read_number_cells(column, covariate)
    places, spellings = read_levels(column, covariate)
    levels = np.unique([code_key(each) for each in spellings], return_inverse=True)[1]
    return np.append(levels, np.nan)[np.fmin(places, len(levels)).astype(np.int64)]


def _read_columns(rows: Rows) -> Iterator[tuple[str, bool, Floats]]:
    """A column that cannot be read is left out: a fit refuses it, and says why."""
    spec = rows.spec
    for name, covariate in {each.column: each for each in spec.covariates}.items():
        if name and name != spec.data.time and not spec.series_of(name):
            with suppress(InputError):
                yield name, covariate.kind == "category", read_values(rows, covariate)


def _thinned(places: Ints) -> Ints:
    if len(places) <= _MOST_ROWS:
        return places
    return places[np.linspace(0, len(places) - 1, _MOST_ROWS).astype(np.int64)]
