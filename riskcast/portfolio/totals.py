"""How a group's count or loss answers to a shift of all its log hazards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from riskcast.arrays import Floats
from riskcast.portfolio.holdings import Holdings, Stakes, as_hazard
from riskcast.portfolio.shock import CommonShock

_LARGEST_UNPOOLED = 1000
_POOL_WIDTH = 0.02
_LARGEST_SHIFT = 30.0


@dataclass(frozen=True)
class Total:
    """At one horizon. In a large group, subjects whose hazards are within 2% of each other are pooled."""

    hazard: Floats
    sums: Floats
    """By pool, the sums of what an event counts for, of its square and of its cube."""
    expected: float
    parameter_variance: float
    """Of the expected total, through the error in the parameters."""
    by_end: Floats
    """By period from 1: the share of the expected total from subjects whose window, or term, ends there."""

    def shifts(self, shock: CommonShock, scores: Floats, *, with_parameters: bool = True) -> Floats:
        """At these normal scores. A subject takes the shock of its own window's length, so this is their mean."""
        shares = np.bincount(np.minimum(np.arange(len(self.by_end)), len(shock.weights) - 1), self.by_end)
        ends, extra = np.flatnonzero(shares), self.shift_variance * with_parameters
        return np.asarray(
            logsumexp([shock.shifts(end + 1, scores, extra) for end in ends.tolist()], 0, shares[ends, None])
        )

    def chances(self, shifts: Floats | float) -> Floats:
        """Shifts by pools."""
        return -np.expm1(-np.multiply.outer(np.exp(np.minimum(shifts, _LARGEST_SHIFT)), self.hazard))

    def cumulants(self, shifts: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The total's mean, variance and third cumulant, given each shift."""
        once = self.chances(shifts)
        spread = once * (1 - once)
        return once @ self.sums[0], spread @ self.sums[1], (spread * (1 - 2 * once)) @ self.sums[2]

    @property
    def slope(self) -> float:
        """Of the mean, in the shift."""
        return max(float(self.hazard * np.exp(-self.hazard) @ self.sums[0]), 1e-150)

    @property
    def shift_variance(self) -> float:
        """To first order, the error in the parameters acts as a shift with this variance."""
        return min(self.parameter_variance / self.slope**2, _LARGEST_SHIFT)

    def shift_to(self, mean: float) -> float:
        from scipy.optimize import brentq  # Slow to import.

        def gap(shift: float) -> float:
            return float(self.chances(shift) @ self.sums[0]) - mean

        low, high = -_LARGEST_SHIFT, _LARGEST_SHIFT
        return low if gap(low) >= 0 else high if gap(high) <= 0 else float(brentq(gap, low, high, xtol=1e-9))


def totals(holdings: Holdings, stakes: Stakes) -> Iterator[Total]:
    """For each horizon in turn."""
    predictor, probability, amount = holdings.predictor, holdings.probability, stakes.amount
    by_period = predictor.event_gradient(holdings.values, amount, holdings.periods_left, holdings.reach)
    gradient = np.cumsum(by_period * stakes.discount[:, None], axis=0)
    variances = np.maximum(np.vecdot(gradient @ predictor.covariance, gradient), 0)
    for step, (now, a) in enumerate(zip(probability, holdings.costs(stakes), strict=True)):
        hazard, sums = as_hazard(now), [a, a * a, a * a * a]
        if len(hazard) > _LARGEST_UNPOOLED:
            hazard, sums = _pooled(now, hazard, sums)
        by_end = np.bincount(np.minimum(holdings.periods_left - 1, step), now * a + 1e-300)
        yield Total(hazard, np.array(sums), float(now @ a), float(variances[step]), by_end / by_end.sum())


def _pooled(probability: Floats, hazard: Floats, parts: list[Floats]) -> tuple[Floats, list[Floats]]:
    """Each pool takes the hazard that keeps its expected total."""
    pool = ((np.log(np.maximum(hazard, 1e-15)) + 35) / _POOL_WIDTH).astype(np.int64)
    sums: list[Floats] = [np.bincount(pool, part).astype(np.float64) for part in parts]
    used = sums[0] > 0
    return as_hazard(np.bincount(pool, probability * parts[0])[used] / sums[0][used]), [each[used] for each in sums]
