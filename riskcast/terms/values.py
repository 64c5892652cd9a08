"""A covariate's value at each landmark, before anything is learned from the data."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.series import SeriesReader
from riskcast.errors import InputError, quote
from riskcast.io.column import Column
from riskcast.io.numbers import read_numbers
from riskcast.numerics.arrays import Flags, Floats, carry_forward
from riskcast.spec.codes import code_text
from riskcast.spec.covariates import Covariate

TRANSFORMS = {"log": (np.log, 0), "log1p": (np.log1p, -1)}
"""Each with the floor that its values must be above."""


@dataclass(frozen=True)
class CovariateValues:
    values: Floats
    """NaN where nothing is known yet. For a category, a place in `spellings`."""
    carried: Flags
    """Where the row in force was blank, and an earlier value stood in."""
    column: Column | None = None
    spellings: tuple[str, ...] = ()
    overdue: Flags | None = None
    """For a joined series: where it had ended too long before."""


def measure(covariate: Covariate, grid: LandmarkGrid) -> CovariateValues:
    if covariate.column is None:
        return CovariateValues(_time_since_origin(covariate, grid), np.zeros(len(grid.age), dtype=bool))
    rows, reader = grid.rows, cast(LandmarkGrid | SeriesReader, grid)
    if join := rows.spec.series_of(covariate.column):
        reader = SeriesReader.at(join, rows, grid.row_at[grid.point], grid.times())
        rows = reader.series
    if covariate.lag:
        reader = reader.earlier(covariate.lag)

    column = rows.column(covariate.column)
    spellings: tuple[str, ...] = ()
    if covariate.kind == "category":
        cells, index = column.distinct()
        spellings = tuple(map(code_text, cells))
        seen = np.where(np.array([bool(text) for text in spellings])[index], index, np.nan)
    else:
        seen = transformed(column, covariate)

    has_blanks = np.isnan(seen).any()
    by_row = carry_forward(seen, rows.subject) if has_blanks else seen
    if covariate.process == "constant":
        _check_constant(by_row, spellings, grid, column)
    values = reader.current(by_row)
    carried = np.isnan(reader.current(seen)) & ~np.isnan(values) if has_blanks else np.zeros(len(values), bool)
    if covariate.window:
        trend = reader.trend(by_row, covariate.window)
        values = trend if covariate.summary == "trend" else values - trend
    overdue = reader.overdue(~np.isnan(seen)) if isinstance(reader, SeriesReader) else None
    return CovariateValues(values, carried, column, spellings, overdue)


def transformed(column: Column, covariate: Covariate) -> Floats:
    values = read_numbers(column)
    if covariate.transform is None:
        return values
    function, floor = TRANSFORMS[covariate.transform]
    if (outside := values <= floor).any():
        problem = f"must be above {floor} under {covariate.transform}"
        repair = "Correct or blank these cells, or change the `transform` (log1p allows zero)."
        raise column.refuse("outside_transform", outside, problem, repair)
    return np.asarray(function(values))


def _time_since_origin(covariate: Covariate, grid: LandmarkGrid) -> Floats:
    if covariate.transform is None:
        return grid.age
    if (early := grid.age <= -1).any():
        subject = quote(grid.rows.ids[grid.subject[early.argmax()]])
        detail = f"Subject {subject} has a landmark before its origin. Correct the origin, or drop the `transform`."
        raise InputError("outside_transform", detail)
    return np.log1p(grid.age)


def _check_constant(by_row: Floats, spellings: tuple[str, ...], grid: LandmarkGrid, column: Column) -> None:
    if spellings:
        level = np.unique([text.casefold() for text in spellings], return_inverse=True)[1]
        by_row = np.where(np.isnan(by_row), np.nan, level[np.nan_to_num(by_row).astype(np.int64)])
    changes = np.append(False, (np.abs(np.diff(by_row)) > 0) & (np.diff(grid.rows.subject) == 0))
    if changes.any():
        repair = 'Correct the data, or remove "process": "constant".'
        if grid.rows.spec.method == "joint":
            repair = (
                "Give it a `process`: `external` takes its values as they are; `linear_mixed` or `markov` models them."
            )
        raise column.refuse("not_constant", changes, "changes within a subject", repair)
