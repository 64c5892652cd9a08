"""Whether a count in one period is far above or far below what the periods before it lead one to expect."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import bdtrc, gammaincc

from riskcast.numerics.arrays import Flags, Floats

BASELINE = 12
"""The number of earlier periods that say what is usual."""
_CHANCE = 1e-4
# The median of a squared normal is 0.455. Half as much again is allowed, since a dozen periods measure it poorly.
_MEDIAN_SQUARE = 0.7


def usual_high(values: Floats, at: int, season: int) -> float:
    """The upper quartile of the periods before `at`, or the value a season ago if that is higher. NaN if unknown."""
    earlier = values[max(at - BASELINE, 0) : at]
    earlier = np.sort(earlier[~np.isnan(earlier)])
    if not len(earlier):
        return np.nan
    return float(np.fmax(earlier[3 * len(earlier) // 4], values[at - season] if at >= season else np.nan))


@dataclass(frozen=True)
class Tally:
    """By period: how many of some subjects showed something."""

    count: Floats
    total: Floats
    season: int

    @classmethod
    def of(cls, flags: Iterable[Flags], season: int) -> Self:
        count, total = np.array([(np.count_nonzero(each), len(each)) for each in flags], dtype=float).T
        return cls(count, total, season)

    @cached_property
    def share(self) -> Floats:
        return self.count / np.where(self.total > 0, self.total, np.nan)

    def usual(self, at: int) -> float:
        return usual_high(self.share, at, self.season)

    def is_high(self, at: int, limit: float) -> bool:
        """Whether the share passes twice the usual one by `limit` of the rest, and by more than chance."""
        if not self.share[at] > limit or np.isnan(usual := self.usual(at)):
            return False
        allowed = min(2 * usual, (1 + usual) / 2)
        chance = bdtrc(self.count[at] - 1, int(self.total[at]), max(allowed, limit / 4))
        return bool(self.share[at] > allowed + limit * (1 - allowed) and chance < _CHANCE)

    def expected(self, at: int) -> float:
        """A cautious count: neither a crisis that has just ended nor a long decline makes it too high."""
        if not len(known := np.flatnonzero(self.total[:at])):
            return 0.0
        pooled = (self.count[span].sum() / self.total[span].sum() for span in (known[-3:], known))
        return float(min(np.median(self.share[known[-BASELINE:]]), *pooled) * self.total[at])

    def has_collapsed(self, at: int, limit: float) -> bool:
        """Whether the count is under `limit` of the expected one, and by more than chance.

        It is no news if the period before, or the one a season ago, was as low.
        """
        if not self.share[at] <= limit or not self.count[at] < limit * (expected := self.expected(at)):
            return False
        if any(back <= at and self.share[at - back] < limit * expected / self.total[at] for back in (1, self.season)):
            return False
        spread = self._dispersion(at)
        return bool(gammaincc(self.count[at] / spread + 1, expected / spread) < _CHANCE)

    def _dispersion(self, at: int) -> float:
        """The variance of a count from one period to the next, over Poisson's. A root's variance is then a quarter."""
        known = np.flatnonzero(self.total[:at])[-BASELINE:]
        steps = np.diff(np.sqrt(self.share[known] * np.minimum(self.total[known].min(), self.total[at])))
        return max(1.0, float(np.median(2 * steps**2)) / _MEDIAN_SQUARE) if len(steps) else 1.0
