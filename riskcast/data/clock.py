"""Times as floats, and the distance between them in periods."""

import numpy as np
import polars as pl

from riskcast.io.column import Column
from riskcast.io.date_cells import cell_key
from riskcast.io.dates import blank_missing, calendar_parts, read_dates, show_date
from riskcast.io.numbers import read_numbers
from riskcast.io.numeric_dates import find_packing
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Ints1, Kernel, subroutine
from riskcast.spec import Spec

# Months are counted 30E/360, so month ends are a whole number of periods apart, and so are month starts.
_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 90, "year": 360}
# How far holidays, or a rule such as "the last Friday", move a report from its regular day.
_SLACK_DAYS = {"day": 0.125, "week": 1.5, "month": 8.5, "quarter": 8.5, "year": 8.5}
_SLACK_OF_ROUNDED_NUMBERS = 0.01
FLOAT_NOISE = 1e-7
_REGULAR_SHARE = 0.9
_LAST_MOMENT = 1 - 1e-9
_FLOAT32_NOISE = 2.0**-22
_LARGEST_DENOMINATOR = 10_000


class Clock:
    def __init__(self, spec: Spec) -> None:
        self.spec, period = spec, spec.period
        self.in_months = period in ("month", "quarter", "year")
        self.length = float(_DAYS[period] if isinstance(period, str) else _meant(period))
        """Of a period, in days or in the units of the time column."""
        self.slack = _SLACK_DAYS[period] / self.length if isinstance(period, str) else _SLACK_OF_ROUNDED_NUMBERS
        """In periods: how early or late a regular report may be."""

    def read(self, column: Column) -> Floats:
        data = self.spec.data
        if data.missing_times:
            column = blank_missing(column, self._missing_codes(column.name))
        if self.spec.dated:
            return read_dates(column, data.date_order, data.epoch)
        times = read_numbers(column, hint='if they are dates, set `period` to a unit such as "month"')
        if isinstance(column.cells, pl.Series):
            refuse_packed_dates(column, times)
        return without_noise(times, self.length)

    def read_required(self, column: Column) -> Floats:
        times = self.read(column)
        if np.count_nonzero(blank := np.isnan(times)):
            raise column.refuse("blank_time", blank, "has no time", "Fill in these cells, or remove their rows.")
        return times

    def _missing_codes(self, name: str) -> list[str]:
        """Where numbers count from 0, a row or a landmark may be at 0, though an end of 0 stands for none."""
        spec = self.spec
        keeps_zero = not spec.dated and name in (spec.data.time, "landmark", *(join.time for join in spec.joins))
        return [code for code in spec.data.missing_times if not (keeps_zero and cell_key(code) == 0)]

    def show(self, time: float) -> str | int | float:
        if self.spec.dated:
            return show_date(time)
        return int(time) if time.is_integer() and abs(time) < 2**53 else time

    def periods(self, start: Floats, stop: Floats, *, aligned: bool = False) -> Floats:
        """From each start to its stop. If `aligned`, a count within the slack of a whole number is that number."""
        if len(start) != len(stop):
            raise ValueError("each start needs one stop")
        periods = np.empty(len(start))
        count_periods(start, stop, self.in_months, self.length, self.slack if aligned else FLOAT_NOISE, periods)
        return periods

    def to_landmarks(
        self, subject: Ints, time: Floats, origins: Floats, landmarks: Floats, *, aligned: bool
    ) -> tuple[Floats, Floats]:
        """In periods: each row's time from its subject's landmark, at most 0, and each subject's age at its landmark.
        The rows are in order."""
        position, age, slack = np.empty(len(time)), np.empty(len(landmarks)), self.slack if aligned else FLOAT_NOISE
        count_to_landmarks(subject, time, origins, landmarks, self.in_months, self.length, slack, position, age)
        return position, age

    def after(self, start: float | Floats, periods: int | Ints) -> Floats:
        """Whole periods later. Month ends stay month ends."""
        if not self.in_months:
            times = np.asarray(start + periods * self.length, dtype=np.float64)
            return times if self.spec.dated else without_noise(times.ravel(), self.length).reshape(times.shape)
        month, day, is_month_end = calendar_parts(np.atleast_1d(start))
        months = month + periods * int(self.length // 30)
        first, following = np.array([months, months + 1]).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        return np.asarray(np.where(is_month_end, following - 1, np.minimum(first + day - 1, following - 1)))

    @property
    def periods_per_year(self) -> float | None:
        period = self.spec.period
        return (365.25 if period in ("day", "week") else 360) / _DAYS[period] if isinstance(period, str) else None

    def is_regular(self, periods: Floats) -> bool:
        """Whether these are the times of regular reports, each a little early or late."""
        periods = periods[periods != 0]
        near = np.abs(periods - np.rint(periods)) <= self.slack
        return len(periods) > 0 and bool(near.mean() >= _REGULAR_SHARE)

    def align(self, periods: Floats) -> Floats:
        whole = np.rint(periods)
        return np.where(np.abs(periods - whole) <= self.slack, whole, periods)

    def last_moment(self, landmarks: Floats) -> Floats:
        """The latest time that counts as known: all of the day for a plain date, and a hair more than a number."""
        if self.spec.dated:
            return np.asarray(landmarks + _LAST_MOMENT * (landmarks == np.floor(landmarks)))
        return landmarks + FLOAT_NOISE * self.length


def _meant(period: float) -> float:
    """0.08333333 stands for a twelfth, and 0.002737851 for a day in years of 365¼."""
    parts = round(4 / period) / 4 if 1e-6 < period < 1 else 0
    return 1 / parts if abs(parts * period - 1) < 5e-7 else period


def without_noise(times: Floats, period: float) -> Floats:
    """Each time as the number that it stands for, so that 7 × 0.1 and 0.7 in single precision both equal 0.7."""
    clean = np.empty(len(times))
    remove_noise(times, period, clean)
    return clean


def refuse_packed_dates(column: Column, times: Floats) -> None:
    """As plain numbers, 202412 and 202501 would be 89 periods apart."""
    if packing := find_packing(pl.Series(times).unique().drop_nans().sort().to_numpy()):
        problem = f"looks like dates written as {packing.name}, not numbers"
        repair = 'Set `period` to a unit such as "month" to read them as dates.'
        raise column.refuse("dates_as_numbers", times > 0, problem, repair)


@Kernel
def remove_noise(times: Floats1, period: float, clean: Floats1) -> None:
    for at in range(len(times)):
        time = clean[at] = times[at]
        # Whole numbers, halves and the like are exact in any precision.
        if not abs(time) < 1e12 or time * 64 == np.rint(time * 64):
            continue
        noise = min(1e-10, FLOAT_NOISE * period) + 4e-15 * abs(time)
        slack, on_grid = _SLACK_OF_ROUNDED_NUMBERS * period, np.rint(time / period) * period
        off, single_noise = abs(time - on_grid), min(_FLOAT32_NOISE * abs(time), slack)
        is_single = np.float32(time) == time
        # Written out, a number in single precision has at most nine digits.
        is_near = off <= single_noise and (is_single or _has_nine_digits(time))
        if noise < off <= slack and (is_near or _is_rounding_of(time, on_grid)):
            clean[at] = _simple_fraction(on_grid, noise)
        else:
            clean[at] = _simple_fraction(time, max(noise, single_noise * is_single))


@subroutine
def _has_nine_digits(time: float) -> bool:
    scale = 10.0 ** (8 - np.floor(np.log10(abs(time))))
    return bool(np.rint(time * scale) / scale == time)


@subroutine
def _is_rounding_of(time: float, exact: float) -> bool:
    """As 2020.0833 is of 2020 and a twelfth."""
    scale = 100.0
    while scale < 1e10 and np.rint(exact * scale) / scale != time:
        scale *= 10
    return scale < 1e10


@subroutine
def _simple_fraction(value: float, noise: float) -> float:
    """The first convergent of its continued fraction that is within the noise, or else the value itself."""
    top, bottom, top_before, bottom_before = np.floor(value), 1.0, 1.0, 0.0
    rest = value - top
    while bottom <= _LARGEST_DENOMINATOR:
        if abs(top / bottom - value) <= noise:
            return float(top / bottom)
        whole = np.floor(1 / rest)
        rest = 1 / rest - whole
        top, bottom, top_before, bottom_before = whole * top + top_before, whole * bottom + bottom_before, top, bottom
    return value


@Kernel
def count_periods(
    start: Floats1, stop: Floats1, in_months: bool, length: float, tolerance: float, periods: Floats1
) -> None:
    for at in range(len(periods)):
        periods[at] = _periods(start[at], stop[at], in_months, length, tolerance)


@Kernel
def count_to_landmarks(
    subject: Ints1,
    time: Floats1,
    origins: Floats1,
    landmarks: Floats1,
    in_months: bool,
    length: float,
    tolerance: float,
    position: Floats1,
    age: Floats1,
) -> None:
    for row in range(len(time)):
        own = subject[row]
        position[row] = min(_periods(landmarks[own], time[row], in_months, length, tolerance), 0.0)
        if row == 0 or subject[row - 1] != own:
            # Only reports keep a regular day, so the stretch from the origin to the first is not aligned.
            age[own] = _periods(origins[own], time[row], in_months, length, FLOAT_NOISE)
            age[own] += _periods(time[row], landmarks[own], in_months, length, tolerance)


@subroutine
def _periods(start: float, stop: float, in_months: bool, length: float, tolerance: float) -> float:
    count = (_days_360(stop) - _days_360(start) if in_months else stop - start) / length
    return float(np.rint(count)) if abs(count - np.rint(count)) <= tolerance else count


@subroutine
def _days_360(time: float) -> float:
    """The day in a calendar of 30-day months, in which every month's last day is its 30th."""
    if not abs(time) < 1e9:
        return time
    # Years run from March, so that a leap day is its year's last. The calendar repeats every 146,097 days.
    era, day = divmod(int(np.floor(time)) + 719_468, 146_097)
    year = (day - day // 1460 + day // 36_524 - day // 146_096) // 365
    day -= 365 * year + year // 4 - year // 100
    month = (5 * day + 2) // 153
    is_leap = (year + 1) % 4 == 0 and ((year + 1) % 100 != 0 or year == 399)
    is_february_end = day == (365 if is_leap else 364)
    day_of_month = 30 if is_february_end else min(day - (153 * month + 2) // 5 + 1, 30)
    return float(30 * (12 * (400 * era + year) + month) + day_of_month)
