"""Landmarks one period apart, and the row whose values are in force at each."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.numerics.arrays import Floats, Ints, count_within, starts_group

_CELLS_AT_ONCE = 2**16


@dataclass(frozen=True)
class LandmarkGrid:
    """Each subject has a run of points: those that windows look back on, then its landmarks."""

    rows: Rows
    row_at: Ints
    """By point: the last row at or before it."""
    point: Ints
    """By landmark, like the fields below."""
    points_behind: Ints
    subject: Ints
    age: Floats
    """Periods since the origin."""
    silence: Floats
    """Periods since the row in force."""
    first_time: Floats | None = None
    """By subject: the time of its first landmark, if that is not its first row's."""
    lagged: bool = False

    @classmethod
    def lay(
        cls, rows: Rows, position: Floats, landmarks: Ints, first_age: Floats, first_time: Floats | None = None
    ) -> Self:
        """`position` is each row's time in periods from its subject's first landmark; one must be at most 0."""
        lookback = max((covariate.periods_read for covariate in rows.spec.covariates), default=1) - 1
        slot = np.ceil(np.clip(position, -lookback, landmarks[rows.subject])).astype(np.int64)
        behind = np.where(landmarks > 0, -slot[starts_group(rows.subject)], 0)
        sizes = behind + landmarks
        zero_point = np.cumsum(sizes) - landmarks

        read = (slot < landmarks[rows.subject]) & (sizes[rows.subject] > 0)
        rows, position = rows.take(read), position[read]
        row_at = np.cumsum(np.bincount(zero_point[rows.subject] + slot[read], minlength=sizes.sum())) - 1

        subject, step = np.repeat(np.arange(len(landmarks)), landmarks), count_within(landmarks)
        point = zero_point[subject] + step
        silence = step - position[row_at[point]]
        return cls(rows, row_at, point, behind[subject] + step, subject, first_age[subject] + step, silence, first_time)

    def times(self) -> Floats:
        """Of the landmarks. One that a report was aligned to is at that report's own time."""
        first = starts_group(self.subject)
        start = self.rows.first_time()[first.cumsum() - 1] if self.first_time is None else self.first_time[self.subject]
        steps = count_within(np.diff(np.flatnonzero(first), append=len(first)))
        return np.where(self.silence == 0, self.current(self.rows.time), self.rows.clock.after(start, steps))

    def earlier(self, periods: int) -> Self:
        """For reading values as they stood before each landmark. Before a subject's first point they are NaN."""
        return replace(self, point=self.point - periods, points_behind=self.points_behind - periods, lagged=True)

    def current(self, by_row: Floats) -> Floats:
        values = by_row.take(self._row_in_force)
        return np.where(self.points_behind < 0, np.nan, values) if self.lagged else values

    def trend(self, by_row: Floats, window: int) -> Floats:
        """The current value minus the mean of the known values in the window.

        Averaging differences, and not differencing averages, makes it exactly 0 for a steady value.
        """
        by_point, lags = by_row.take(self.row_at), np.arange(window)[:, None]
        trend = np.empty(len(self.point))
        for start in range(0, len(trend), size := _CELLS_AT_ONCE // window):
            part = slice(start, start + size)
            past = by_point.take(self.point[part] - lags, mode="clip")
            change = past[0] - past
            known = (lags <= self.points_behind[part]) & ~np.isnan(change)
            total, count = np.where(known, change, 0).sum(axis=0), known.sum(axis=0)
            trend[part] = np.where(count > 0, total / np.maximum(count, 1), np.nan)
        return trend

    @cached_property
    def _row_in_force(self) -> Ints:
        return self.row_at.take(self.point, mode="clip")
