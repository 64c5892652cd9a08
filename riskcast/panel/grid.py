"""Landmarks one period apart, and the row whose values are in force at each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.arrays import Floats, Ints, count_within, starts_group
from riskcast.panel.rows import Rows

_CELLS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Grid:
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

    @classmethod
    def lay(cls, rows: Rows, position: Floats, landmarks: Ints, first_age: Floats) -> Self:
        """`position` is each row's time in periods from its subject's first landmark; one must be at most 0."""
        lookback = max((covariate.window or 1 for covariate in rows.spec.covariates), default=1) - 1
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
        return cls(rows, row_at, point, behind[subject] + step, subject, first_age[subject] + step, silence)

    def current(self, by_row: Floats) -> Floats:
        return by_row[self.row_at[self.point]]

    def trend(self, by_row: Floats, window: int) -> Floats:
        """The current value minus the mean of the known values in the window.

        Averaging differences, and not differencing averages, makes it exactly 0 for a steady value.
        """
        by_point, lags = by_row[self.row_at], np.arange(window)
        trend = np.empty(len(self.point))
        for start in range(0, len(trend), size := _CELLS_AT_ONCE // window):
            part = slice(start, start + size)
            past = by_point.take(self.point[part, None] - lags, mode="clip")
            change = past[:, :1] - past
            known = (lags <= self.points_behind[part, None]) & ~np.isnan(change)
            total, count = np.where(known, change, 0).sum(axis=1), known.sum(axis=1)
            trend[part] = np.where(count > 0, total / np.maximum(count, 1), np.nan)
        return trend
