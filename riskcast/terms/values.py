"""Covariates' values at each landmark, before anything is learned from the data. Fits and scores both read them here.

On a dozen rows an array operation costs far more than its arithmetic. So the columns are read together, one kernel
takes them to the landmarks, and it reports enough that the checks which follow are on single numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.rows import Rows
from riskcast.data.series import SeriesReader
from riskcast.errors import InputError, quote
from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats, carry_forward
from riskcast.numerics.kernels import Flags2, Floats1, Floats2, Ints1, Ints2, Kernel
from riskcast.spec import Spec
from riskcast.spec.codes import key_among
from riskcast.spec.covariates import Covariate
from riskcast.terms.cells import read_coded, read_levels, read_number_cells

# A transform is known to the kernel by the floor that its values must be above.
_FLOORS = {None: -np.inf, "log": 0.0, "log1p": -1.0}


@dataclass(slots=True)
class CovariateValues:
    values: Floats
    """By landmark; NaN where nothing is known yet. For a category, a place in `spellings`."""
    carried: Flags
    """Where the row in force was blank, and an earlier value stood in."""
    low: float
    """Of the known values, as is `high`."""
    high: float
    has_blanks: bool
    """Whether any value is NaN or carried."""
    rows: Rows | None = None
    """Those that the values came from, unless they came from no column."""
    spellings: tuple[str, ...] = ()
    overdue: Flags | None = None
    """For a joined series: where its last value was too long before."""
    flag: Floats | None = None
    """For a number whose column has codes: as `read_coded` gives it. Where it is above 0, `values` is NaN."""
    may_have_units: bool = False
    """Whether any cell may have had a % sign."""

    @classmethod
    def of(cls, values: Floats, carried: Flags) -> Self:
        low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
        return cls(values, carried, low, high, bool((np.isnan(values) | carried).any()))

    @property
    def missing(self) -> Flags:
        """Where nothing is known, not even a code."""
        return np.isnan(self.values) if self.flag is None else np.isnan(self.values) & ~(self.flag > 0)

    def flagging(self, flag: Floats) -> "CovariateValues":
        """A code in force takes the place of any number from before it."""
        found = CovariateValues.of(np.where(flag > 0, np.nan, self.values), self.carried & ~(flag > 0))
        return replace(
            self,
            values=found.values,
            carried=found.carried,
            low=found.low,
            high=found.high,
            has_blanks=found.has_blanks,
            flag=flag,
        )


class CovariateReader:
    """Reads these covariates at the landmarks of any grid."""

    def __init__(self, covariates: Sequence[Covariate], spec: Spec) -> None:
        self._series = [(each, join) for each in covariates if (join := spec.series_of(each.column))]
        self._ages = [each for each in covariates if each.column is None]
        self._maturities = [each for each in covariates if each.kind == "time_to_maturity"]
        in_rows = [
            each for each in covariates if each.kind in ("number", "category") and not spec.series_of(each.column)
        ]
        numbers = sorted((each for each in in_rows if each.kind != "category"), key=lambda each: each.has_codes)
        self._in_rows = numbers + [each for each in in_rows if each.kind == "category"]
        self._labels = [each.label for each in self._in_rows]
        self._number_columns = [each.column or "" for each in numbers]
        self._numbers = numbers
        self._uncoded = [each.column or "" for each in numbers if not each.has_codes]
        self._floors = np.array([_FLOORS[each.transform] for each in numbers])
        self._constants = [at for at, each in enumerate(self._in_rows) if each.process == "constant"]
        windows = [(each.lag, each.window or 1, each.summary == "trend") for each in self._in_rows]
        self._windows = np.array(windows, dtype=np.int64).reshape(-1, 3)

    def read(self, grid: LandmarkGrid) -> dict[str, CovariateValues]:
        """By the covariates' labels."""
        found = self._read_rows(grid)
        for covariate in self._ages:
            found[covariate.label] = _time_since_origin(covariate, grid)
        for covariate in self._maturities:
            found[covariate.label] = _time_to_maturity(covariate, grid)
        for covariate, join in self._series:
            found[covariate.label] = read_series(covariate, SeriesReader.at(join, grid.rows, grid.row, grid.times()))
        return found

    def _read_rows(self, grid: LandmarkGrid) -> dict[str, CovariateValues]:
        rows, shape = grid.rows, (len(self._in_rows), len(grid.row))
        cells, spellings, flags = self._read_cells(rows)
        values, carried, summaries = np.empty(shape), np.empty(shape, dtype=bool), np.empty((shape[0], 4))
        at_landmarks(cells, self._windows, rows.subject, grid.row_step, grid.row, grid.step, values, carried, summaries)
        for at in self._constants:
            if summaries[at, 3]:
                _refuse_changes(cells[at], spellings[at], rows, self._in_rows[at])
        found = {
            self._labels[at]: CovariateValues(values[at], carried[at], low, high, blanks > 0, rows, spellings[at])
            for at, (low, high, blanks, _) in enumerate(summaries.tolist())
        }
        for covariate, flag in flags:
            found[covariate.label].may_have_units = True
            if flag is not None:
                found[covariate.label] = found[covariate.label].flagging(_in_force(flag, covariate.lag, grid))
        return found

    def _read_cells(self, rows: Rows) -> tuple[Floats, list[tuple[str, ...]], list[tuple[Covariate, Floats | None]]]:
        """Covariates by rows, the spellings that a category's numbers stand for, and each number that was read on
        its own, with its flags."""
        cells, numbers = np.empty((len(self._in_rows), len(rows.time))), len(self._number_columns)
        flags, done = [], 0
        if (plain := rows.table.plain_numbers(self._uncoded, rows.source)) is not None:
            cells[: (done := len(plain))] = plain
        for at in range(done, numbers):
            cells[at], flag = read_coded(rows.column(self._number_columns[at]), self._numbers[at])
            flags.append((self._numbers[at], flag))
        if (at := transform_cells(cells, self._floors)) >= 0:
            raise _outside_transform(rows.column(self._number_columns[at]), self._in_rows[at])
        spellings: list[tuple[str, ...]] = [()] * numbers
        for at in range(numbers, len(cells)):
            cells[at], spelt = read_levels(rows.column(self._in_rows[at].column or ""), self._in_rows[at])
            spellings.append(spelt)
        return cells, spellings, flags


def _in_force(by_row: Floats, lag: int, grid: LandmarkGrid) -> Floats:
    shape, windows = (1, len(grid.row)), np.array([[lag, 1, 0]])
    values, carried, summaries = np.empty(shape), np.empty(shape, dtype=bool), np.empty((1, 4))
    subject = grid.rows.subject
    at_landmarks(by_row[None], windows, subject, grid.row_step, grid.row, grid.step, values, carried, summaries)
    return values.ravel()


@Kernel
def at_landmarks(
    cells: Floats2,
    windows: Ints2,
    row_subject: Ints1,
    row_step: Floats1,
    row_in_force: Ints1,
    step: Ints1,
    values: Floats2,
    carried: Flags2,
    summaries: Floats2,
) -> None:
    """Each covariate's `windows` are its lag, its window's length, and 1 for a trend. Its `summaries` are its least and
    greatest values, the landmarks with a blank, and the changes within subjects.

    A blank in `cells` stays blank, and the last known value of the subject is used in its place.
    """
    for covariate in range(len(cells)):
        own, lag, window = cells[covariate], windows[covariate, 0], windows[covariate, 1]
        low, high, blanks, changes = np.inf, -np.inf, 0, 0
        unread, last_known = 0, -1
        for at in range(len(step)):
            row = row_in_force[at]
            subject = row_subject[row]
            while unread <= row:
                if not np.isnan(own[unread]):
                    if last_known >= 0 and row_subject[last_known] == subject and own[last_known] != own[unread]:
                        changes += 1
                    last_known = unread
                unread += 1
            value, total, count, known = np.nan, 0.0, 0, last_known
            carried[covariate, at] = False
            for back in range(lag, lag + window):
                while row >= 0 and row_subject[row] == subject and row_step[row] > step[at] - back:
                    row -= 1
                known = min(known, row)
                while known >= 0 and row_subject[known] == subject and np.isnan(own[known]):
                    known -= 1
                if known < 0 or row_subject[known] != subject:
                    break
                if back == lag:
                    value, carried[covariate, at] = own[known], known < row
                # Averaging differences, and not differencing averages, makes a steady value's trend exactly 0.
                total, count = total + (value - own[known]), count + 1
            if window > 1 and count:
                value = total / count if windows[covariate, 2] else value - total / count
            values[covariate, at] = value
            blanks += carried[covariate, at] or count == 0
            if count:
                low, high = min(low, value), max(high, value)
        summaries[covariate, 0], summaries[covariate, 1] = low, high
        summaries[covariate, 2], summaries[covariate, 3] = blanks, changes


def read_series(covariate: Covariate, reader: SeriesReader) -> CovariateValues:
    """A joined series is read by its own dates, so it can look back past a subject's first row."""
    if covariate.lag:
        reader = reader.earlier(covariate.lag)
    column = reader.series.column(covariate.column or "")
    is_category = covariate.kind == "category"
    seen, spellings = read_levels(column, covariate) if is_category else (transformed(column, covariate), ())
    by_row = carry_forward(seen, reader.series.subject)
    values = reader.current(by_row)
    carried = np.isnan(reader.current(seen)) & ~np.isnan(values)
    if covariate.window:
        trend = reader.trend(by_row, covariate.window)
        values = trend if covariate.summary == "trend" else values - trend
    found = CovariateValues.of(values, carried)
    found.rows, found.spellings, found.overdue = reader.series, spellings, reader.overdue(~np.isnan(seen))
    found.may_have_units = not is_category
    if is_category or not covariate.has_codes or (flag := read_coded(column, covariate)[1]) is None:
        return found
    found.overdue = reader.overdue(~np.isnan(flag))
    return found.flagging(reader.current(carry_forward(flag, reader.series.subject)))


def transformed(column: Column, covariate: Covariate) -> Floats:
    values = np.array(read_number_cells(column, covariate))
    if transform_cells(values[None], np.array([_FLOORS[covariate.transform]])) >= 0:
        raise _outside_transform(column, covariate)
    return values


@Kernel
def transform_cells(cells: Floats2, floors: Floats1) -> int:
    """In place, for as many covariates as have `floors`. Returns the first that is not above its floor, or −1."""
    for covariate in range(len(floors)):
        own, floor = cells[covariate], floors[covariate]
        for at in range(len(own) if floor > -np.inf else 0):
            if own[at] <= floor:
                return covariate
            own[at] = math.log1p(own[at]) if floor else math.log(own[at])
    return -1


def _outside_transform(column: Column, covariate: Covariate) -> InputError:
    floor = _FLOORS[covariate.transform]
    problem = f"must be above {floor:g} under {covariate.transform}"
    repair = (
        "List any code for a blank in `missing_codes`, correct the cells, or change the `transform` (log1p allows 0)."
    )
    return column.refuse("outside_transform", read_number_cells(column, covariate) <= floor, problem, repair)


def _time_since_origin(covariate: Covariate, grid: LandmarkGrid) -> CovariateValues:
    age, low, high = grid.age, grid.youngest, grid.oldest
    if covariate.transform:
        if low <= -1:
            subject = quote(grid.rows.ids[grid.subject[age.argmin()]])
            detail = f"Subject {subject} has a landmark before its origin. Correct the origin, or drop the `transform`."
            raise InputError("outside_transform", detail)
        age, low, high = np.log1p(age), math.log1p(low), math.log1p(high)
    return CovariateValues(age, np.zeros(len(age), dtype=bool), low, high, False)


def _time_to_maturity(covariate: Covariate, grid: LandmarkGrid) -> CovariateValues:
    rows = grid.rows
    seen = rows.clock.read(rows.column(covariate.column or ""))
    maturity = carry_forward(seen, rows.subject)[grid.row]
    left = rows.clock.periods(grid.times(), maturity, aligned=True)
    return CovariateValues.of(left, np.isnan(seen[grid.row]) & ~np.isnan(maturity))


def _refuse_changes(cells: Floats, spellings: tuple[str, ...], rows: Rows, covariate: Covariate) -> None:
    """Another spelling of the same level is no change."""
    by_row = carry_forward(cells, rows.subject)
    if spellings:
        level = np.unique([*map(key_among(spellings), spellings)], return_inverse=True)[1]
        by_row = np.where(np.isnan(by_row), np.nan, level[np.nan_to_num(by_row).astype(np.int64)])
    changes = np.append(False, (np.abs(np.diff(by_row)) > 0) & (np.diff(rows.subject) == 0))
    if changes.any():
        repair = 'Correct the data, or remove "process": "constant".'
        if rows.spec.method == "joint":
            repair = (
                "Give it a `process`: `external` takes its values as they are; `linear_mixed` or `markov` models them."
            )
        raise rows.column(covariate.column or "").refuse("not_constant", changes, "changes within a subject", repair)
