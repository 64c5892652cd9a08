"""How a group's count or loss answers to a shift of all its log hazards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from riskcast.arrays import Floats
from riskcast.portfolio.holdings import Holdings, Stakes, as_hazard

_LARGEST_UNPOOLED = 1000
_POOL_WIDTH = 0.02
_LARGEST_SHIFT = 30.0


@dataclass(frozen=True)
class Total:
    """At one horizon. In a large group, subjects whose hazards are within 2% of each other are pooled."""

    hazard: Floats
    sums: Floats
    """By pool, the sums of a, b, a², c, ab and a³, where a, b and c are the first moments of an event's stake."""
    expected: float
    parameter_variance: float
    """Of the expected total, through the error in the parameters."""

    def chances(self, shifts: Floats | float) -> Floats:
        """Shifts by pools."""
        return -np.expm1(-np.multiply.outer(np.exp(np.minimum(shifts, _LARGEST_SHIFT)), self.hazard))

    def cumulants(self, shifts: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The total's mean, variance and third cumulant, given each shift."""
        once = self.chances(shifts)
        twice, (a, b, aa, c, ab, aaa) = once * once, self.sums
        return once @ a, np.maximum(once @ b - twice @ aa, 0), once @ c - 3 * twice @ ab + 2 * (twice * once) @ aaa

    @property
    def slope(self) -> float:
        """Of the mean, in the shift."""
        return max(float(self.hazard * np.exp(-self.hazard) @ self.sums[0]), 1e-150)

    @property
    def shift_variance(self) -> float:
        """To first order, the error in the parameters acts as a shift with this variance."""
        return min(self.parameter_variance / self.slope**2, _LARGEST_SHIFT)

    def shift_to(self, mean: float) -> float:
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
    powers, discounted = np.arange(1, 4)[:, None], np.zeros((3, len(holdings)))
    undiscounted, amounts = bool((stakes.discount == 1).all()), amount**powers
    for step, now in enumerate(probability):
        if undiscounted:
            a, b, c = amounts
        else:
            discounted += (now - (probability[step - 1] if step else 0)) * stakes.discount[step] ** powers
            a, b, c = amounts * discounted / np.maximum(now, 1e-300)
        hazard, sums = as_hazard(now), [a, b, a * a, c, a * b, a * a * a]
        if len(hazard) > _LARGEST_UNPOOLED:
            hazard, sums = _pooled(now, hazard, sums)
        yield Total(hazard, np.array(sums), float(now @ a), float(variances[step]))


def _pooled(probability: Floats, hazard: Floats, parts: list[Floats]) -> tuple[Floats, list[Floats]]:
    """Each pool takes the hazard that keeps its expected total."""
    pool = ((np.log(np.maximum(hazard, 1e-15)) + 35) / _POOL_WIDTH).astype(np.int64)
    sums: list[Floats] = [np.bincount(pool, part).astype(np.float64) for part in parts]
    used = sums[0] > 0
    return as_hazard(np.bincount(pool, probability * parts[0])[used] / sums[0][used]), [each[used] for each in sums]
