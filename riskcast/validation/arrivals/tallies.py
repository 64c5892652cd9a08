"""Whether a count in one period is far above or far below what the periods before it lead one to expect."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.special import bdtrc, gammaincc

from riskcast.numerics.arrays import Flags, Floats

BASELINE = 12
"""The number of earlier periods that say what is usual."""
# A collapse is judged against a cautious count, and so needs less margin.
_CHANCE_OF_EXCESS, _CHANCE_OF_COLLAPSE = 1e-4, 1e-3
# The median of a squared normal is 0.455. Half as much again is allowed, since a dozen periods measure it poorly.
_MEDIAN_SQUARE = 0.7


def usual_high(measure: Callable[[int], float], at: int, season: int) -> float:
    """The upper quartile of the periods before `at`, or the value a season ago if that is higher. NaN if unknown."""
    earlier = sorted(value for value in map(measure, range(max(at - BASELINE, 0), at)) if value >= 0)
    if not earlier:
        return np.nan
    return float(np.fmax(earlier[3 * len(earlier) // 4], measure(at - season) if at >= season else np.nan))


@dataclass(frozen=True)
class Tally:
    """By period: how many subjects showed something, and of how many.

    A period is counted only when it is asked for, since most that are judged need no look at the earlier ones.
    """

    counts: Callable[[int], tuple[int, int]]
    season: int

    @classmethod
    def of(cls, flags: Callable[[int], Flags], season: int) -> Self:
        return cls(cache(lambda at: (int(np.count_nonzero(found := flags(at))), len(found))), season)

    def share(self, at: int) -> float:
        count, total = self.counts(at) if at >= 0 else (0, 0)
        return count / total if total else np.nan

    def usual(self, at: int) -> float:
        return usual_high(self.share, at, self.season)

    def is_high(self, at: int, limit: float) -> bool:
        """Whether the share passes twice the usual one by `limit` of the rest, and by more than chance."""
        if not self.share(at) > limit or np.isnan(usual := self.usual(at)):
            return False
        (count, total), allowed = self.counts(at), min(2 * usual, (1 + usual) / 2)
        chance = bdtrc(count - 1, total, max(allowed, limit / 4))
        return bool(self.share(at) > allowed + limit * (1 - allowed) and chance < _CHANCE_OF_EXCESS)

    def expected(self, at: int) -> float:
        """A cautious count: neither a crisis that has just ended nor a long decline makes it too high."""
        count, total = self._before(at)
        last = (count[-1] + count[-1] ** 0.5 + 1) / total[-1]
        rates = last, np.median((count / total)[-BASELINE:]), count.sum() / total.sum()
        return float(min(rates) * self.counts(at)[1])

    def has_collapsed(self, at: int, limit: float) -> bool:
        """Whether the count is under `limit` of the expected one, and by more than chance.

        It is no news if the period before, or the one a season ago, was as low.
        """
        if not self.share(at) < limit or not self.share(at - 1) > 0:
            return False
        (count, total), expected = self.counts(at), self.expected(at)
        if count >= limit * expected or any(self.share(at - n) * total < limit * expected for n in (1, self.season)):
            return False
        spread = self._dispersion(at)
        return bool(gammaincc(count / spread + 1, expected / spread) < _CHANCE_OF_COLLAPSE)

    def _before(self, at: int) -> Floats:
        """The counts and the totals, of the periods that had any subject."""
        return np.array([each for each in map(self.counts, range(at)) if each[1]], dtype=float).T

    def _dispersion(self, at: int) -> float:
        """The variance of a count about its trend, over Poisson's, under which its root's variance is a quarter."""
        count, total = self._before(at)[:, -BASELINE:]
        steps = np.diff(np.sqrt(count / total * min(total.min(), self.counts(at)[1])))
        return max(1.0, float(np.median(2 * (steps - np.median(steps)) ** 2)) / _MEDIAN_SQUARE) if len(steps) else 1.0
