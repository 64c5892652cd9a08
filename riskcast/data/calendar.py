"""The calendar periods that a fit's data span."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.clock import Clock
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.arrays import Floats, Ints

_MOST_PERIODS = 10**6


@dataclass(frozen=True)
class Calendar:
    """Dates are numbered from 0, a period apart, and period n runs from date n to date n + 1.

    They are counted back from the end of the data, so that the last period is a whole one.
    """

    end: float
    """The time of date `last`."""
    last: int
    periods: int
    """Those that can hold an outcome. With `status_lead` there is one after the last date."""

    @classmethod
    def of(cls, book: SurvivalData) -> Self:
        start, end = np.array(book.span)[:, None]
        last = int(np.clip(np.ceil(book.clock.periods(start, end, aligned=True)[0]), 0, _MOST_PERIODS))
        return cls(float(end[0]), last, max(last + book.spec.data.status_lead, 1))

    def dates(self, clock: Clock, times: Floats) -> Ints:
        """The number of the last date at or before each time. It may lie outside the calendar."""
        since_end = clock.periods(np.full(len(times), self.end), times, aligned=True)
        bounded = np.minimum(np.maximum(since_end, -_MOST_PERIODS), _MOST_PERIODS)
        dates: Ints = np.floor(bounded + self.last).astype(np.int64)
        return dates

    def times(self, clock: Clock, dates: Ints) -> Floats:
        return clock.after(self.end, dates - self.last)

    def reported(self, book: SurvivalData) -> Ints:
        """The periods that could show an outcome. On a tape, those are the ones with a report."""
        if book.spec.has_visits:
            return np.arange(self.periods)
        times = np.unique(book.histories.rows.time)
        since_end = book.clock.periods(np.full(len(times), self.end), times, aligned=True)
        periods = np.unique(self.last + np.ceil(since_end) - 1 + book.spec.data.status_lead)
        return np.asarray(periods[(periods >= 0) & (periods < self.periods)], dtype=np.int64)
