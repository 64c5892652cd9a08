"""Landmarks one period apart, and the row whose values are in force at each."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.numerics.arrays import Floats, Ints, starts_group
from riskcast.numerics.kernels import Flags1, Floats1, Floats2, Ints1, Ints2, Kernel

_ONE_EACH = np.empty(0, dtype=np.int64)


@dataclass(slots=True)
class LandmarkGrid:
    """A fit has a landmark for each period at risk, and a score has one for each subject."""

    rows: Rows
    """Those that are in force at or before some landmark."""
    row_step: Floats
    """By row: the step from which it is known. It is negative for the rows before the first landmark's period."""
    subject: Ints
    """By landmark, like the fields below."""
    step: Ints
    """Periods since the subject's first landmark."""
    row: Ints
    """The last row at or before the landmark."""
    age: Floats
    """Periods since the origin."""
    staleness: Floats
    """Periods since the row in force."""
    periods_covered: Floats
    """How many periods the rows reach back, counting the landmark's own."""
    youngest: float
    """The least `age`. With the next three, it shows at a glance whether any landmark is unusual."""
    oldest: float
    stalest: float
    least_covered: float
    first_time: Floats | None
    """By subject: the time of its first landmark, if that is not its first row's."""

    @classmethod
    def lay(
        cls, rows: Rows, position: Floats, landmarks: Ints | None, first_age: Floats, first_time: Floats | None = None
    ) -> Self:
        """`position` is each row's time in periods from its subject's first landmark; one must be at most 0.
        `landmarks` is how many each subject has, if not one."""
        count = len(first_age) if landmarks is None else landmarks.sum()
        used, row_step = np.empty(len(position), dtype=bool), np.empty(len(position))
        places, periods = np.empty((3, count), dtype=np.int64), np.empty((3, count))
        kept, youngest, oldest, stalest, least_covered = match_rows(
            rows.subject,
            position,
            _ONE_EACH if landmarks is None else landmarks,
            first_age,
            used,
            row_step,
            places,
            periods,
        )
        if kept < len(position):
            rows, row_step = rows.take(used), row_step[:kept]
        return cls(
            rows,
            row_step,
            places[0],
            places[1],
            places[2],
            periods[0],
            periods[1],
            periods[2],
            youngest,
            oldest,
            stalest,
            least_covered,
            first_time,
        )

    def times(self) -> Floats:
        """Of the landmarks. One that a report was aligned to is at that report's own time."""
        if self.first_time is None:
            start = self.rows.first_time()[starts_group(self.subject).cumsum() - 1]
        else:
            start = self.first_time[self.subject]
        return np.where(self.staleness == 0, self.rows.time[self.row], self.rows.clock.after(start, self.step))


@Kernel
def match_rows(
    row_subject: Ints1,
    position: Floats1,
    landmarks: Ints1,
    first_age: Floats1,
    used: Flags1,
    row_step: Floats1,
    places: Ints2,
    periods: Floats2,
) -> tuple[int, float, float, float, float]:
    """Fills the last four with the fields of `LandmarkGrid`. Returns how many rows are used, and the extremes."""
    row = kept = landmark = 0
    youngest, oldest, stalest, least_covered = np.inf, -np.inf, -np.inf, np.inf
    for subject in range(len(first_age)):
        first = kept
        for step in range(landmarks[subject] if len(landmarks) else 1):
            while row < len(position) and row_subject[row] == subject and position[row] <= step:
                used[row], row_step[kept] = True, np.ceil(position[row])
                row, kept = row + 1, kept + 1
            places[0, landmark], places[1, landmark], places[2, landmark] = subject, step, kept - 1
            periods[0, landmark] = first_age[subject] + step
            periods[1, landmark] = step - position[row - 1]
            periods[2, landmark] = step - row_step[first] + 1
            youngest, oldest = min(youngest, periods[0, landmark]), max(oldest, periods[0, landmark])
            stalest, least_covered = max(stalest, periods[1, landmark]), min(least_covered, periods[2, landmark])
            landmark += 1
        while row < len(position) and row_subject[row] == subject:
            used[row] = False
            row += 1
    return kept, youngest, oldest, stalest, least_covered
