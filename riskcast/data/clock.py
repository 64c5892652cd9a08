"""Times as floats, and the distance between them in periods."""

from dataclasses import dataclass

import numpy as np

from riskcast.io.column import Column
from riskcast.io.dates import calendar_parts, read_dates, show_date
from riskcast.io.numbers import read_numbers
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec import Spec

# Months are counted 30E/360, so month ends are a whole number of periods apart, and so are month starts.
_DAYS = {"day": 1, "week": 7, "month": 30, "quarter": 90, "year": 360}
# How far holidays, or a rule such as "the last Friday", move a report from its regular day.
_SLACK_DAYS = {"day": 0.125, "week": 1.5, "month": 8.5, "quarter": 8.5, "year": 8.5}
_SLACK_OF_ROUNDED_NUMBERS = 0.01
FLOAT_NOISE = 1e-7
_REGULAR_SHARE = 0.9
_LAST_MOMENT = 1 - 1e-9


@dataclass(frozen=True)
class Clock:
    spec: Spec

    def read(self, column: Column) -> Floats:
        if self.spec.dated:
            return read_dates(column, self.spec.data.date_order)
        return read_numbers(column, hint='if they are dates, set `period` to a unit such as "month"')

    def read_required(self, column: Column) -> Floats:
        times = self.read(column)
        if (blank := np.isnan(times)).any():
            raise column.refuse("blank_time", blank, "has no time", "Fill in these cells, or remove their rows.")
        return times

    def show(self, time: float) -> str | int | float:
        if self.spec.dated:
            return show_date(time)
        return int(time) if time.is_integer() and abs(time) < 2**53 else time

    def periods(self, start: Floats, stop: Floats) -> Floats:
        if self.in_months:
            start, stop = days_360(start), days_360(stop)
        return _round_within((stop - start) / self.length, FLOAT_NOISE)

    def after(self, start: float | Floats, periods: int | Ints) -> Floats:
        """Whole periods later. Month ends stay month ends."""
        if not self.in_months:
            return np.asarray(start + periods * self.length, dtype=np.float64)
        month, day, is_month_end = calendar_parts(np.atleast_1d(start))
        months = month + periods * int(self.length // 30)
        first, following = np.array([months, months + 1]).astype("datetime64[M]").astype("datetime64[D]").astype(float)
        return np.asarray(np.where(is_month_end, following - 1, np.minimum(first + day - 1, following - 1)))

    @property
    def in_months(self) -> bool:
        return self.spec.period in ("month", "quarter", "year")

    @property
    def length(self) -> float:
        """Of a period, in days or in the units of the time column."""
        period = self.spec.period
        return _DAYS[period] if isinstance(period, str) else period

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
        return _round_within(periods, self.slack)

    def last_moment(self, landmarks: Floats) -> Floats:
        """A landmark that is a plain date takes in the whole of that day."""
        return np.where(landmarks % 1 == 0, landmarks + _LAST_MOMENT, landmarks) if self.spec.dated else landmarks

    def latest_known(self, landmarks: Floats) -> Floats:
        """The latest time in another table that counts as known at these landmarks, rounding allowed for."""
        period = self.spec.period
        return self.last_moment(landmarks) if isinstance(period, str) else landmarks + FLOAT_NOISE * period

    @property
    def slack(self) -> float:
        period = self.spec.period
        return _SLACK_DAYS[period] / _DAYS[period] if isinstance(period, str) else _SLACK_OF_ROUNDED_NUMBERS


def refuse_packed_dates(column: Column, times: Floats) -> None:
    """As plain numbers, 202412 and 202501 would be 89 periods apart."""
    for scale in (1, 100):
        months = times // scale
        if ((months > 190_000) & (months < 220_000) & (months % 100 >= 1) & (months % 100 <= 12)).all():
            repair = 'Set `period` to a unit such as "month" to read them as dates.'
            raise column.refuse("dates_as_numbers", times > 0, "looks like dates, not numbers", repair)


def _round_within(values: Floats, tolerance: float) -> Floats:
    whole = np.rint(values)
    return whole if np.array_equal(whole, values) else np.where(np.abs(values - whole) <= tolerance, whole, values)


def days_360(times: Floats) -> Floats:
    if len(times) == 0:
        return times
    # The calendar is worked out once for each day in range, which in a book is far fewer than its rows.
    first, last = np.floor([times.min(), times.max()])
    if last - first + 1 < len(times):
        return days_360(np.arange(first, last + 1)).take(np.floor(times).astype(np.int64) - int(first))
    month, day, is_month_end = calendar_parts(times)
    return np.asarray(30 * month + np.where(is_month_end, 30, day), dtype=np.float64)
