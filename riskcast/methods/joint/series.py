"""The external covariates that come from a joined table, read at any age of any subject."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.series import SeriesReader
from riskcast.numerics.arrays import Floats, Ints, starts_group
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import CovariateValues, read_series

# In periods. A grid point's age is rounded by less than this.
_SAME_AGE = 2e-6


@dataclass(frozen=True)
class JoinedSeries:
    """To read a series, an age is turned into a time by counting from the subject's latest row, which also gives the
    key to join on."""

    covariates: tuple[Covariate, ...]
    rows: Rows
    age: Floats
    """The age at each row."""
    landmark: Floats
    """For each subject, the time after which no value is read."""
    now: Floats
    """For each subject, the age from which a series stays at its value at the landmark."""
    fills: dict[str, float] = field(default_factory=dict)
    """For each covariate, the value that is used before its series starts."""

    @classmethod
    def among(cls, covariates: list[Covariate], rows: Rows, age: Floats, landmark: Floats, now: Floats) -> Self:
        return cls(tuple(each for each in covariates if rows.spec.series_of(each.column)), rows, age, landmark, now)

    def at(self, subject: Ints, age: Floats) -> dict[str, Floats]:
        """Each covariate's values at the given subjects and ages, with blanks filled."""
        found = self.measure(subject, age)
        return {name: np.nan_to_num(found[name].values, nan=fill) for name, fill in self.fills.items()}

    def measure(self, subject: Ints, age: Floats) -> dict[str, CovariateValues]:
        """The same, with blanks left as NaN, and with flags for values that are carried forward or stale."""
        found: dict[str, CovariateValues] = {}
        for join in self.rows.spec.joins:
            if own := [each for each in self.covariates if each.column in join.columns]:
                reader = SeriesReader.at(join, self.rows, *self._rows_and_times(subject, age))
                found |= {covariate.label: read_series(covariate, reader) for covariate in own}
        return found

    def _rows_and_times(self, subject: Ints, age: Floats) -> tuple[Ints, Floats]:
        rows, clock, landmark = self.rows, self.rows.clock, self.landmark[subject]
        # Complex numbers sort by subject and then by age.
        row = np.searchsorted(rows.subject + 1j * self.age, subject + 1j * (age + _SAME_AGE), side="right") - 1
        row = np.maximum(row, np.flatnonzero(starts_group(rows.subject))[subject])
        since = age - self.age[row]
        whole = np.floor(since + _SAME_AGE).astype(np.int64)
        start = np.where(whole == 0, rows.time[row], clock.after(rows.time[row], whole))
        part = np.where(since - whole > _SAME_AGE, since - whole, 0)
        time = start + part * (clock.after(rows.time[row], whole + 1) - start)
        reached = (age >= self.now[subject] - _SAME_AGE) | (clock.last_moment(time) > clock.last_moment(landmark))
        return row, np.where(reached, landmark, time)
