"""How a group's count or loss answers to a shift of all its log hazards."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.holdings import Holdings, LossWeights, as_hazard

_LARGEST_UNPOOLED = 1000
# The pools span the log hazards of all chances that are this far from 0 and from 1.
_LEAST_CHANCE, _LEAST_LOG, _POOL_WIDTH, _POOLS = 1e-15, -35, 0.02, 1930
_SUBJECTS_AT_ONCE = 2**15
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
    slope: float
    """Of the expected total, in a shift."""
    by_period: Floats
    """By period from 1: its share of the expected total."""
    by_end: Floats
    """By period from 1: the share of the expected total from subjects whose window, or term, ends there."""

    def chances(self, shifts: Floats | float) -> Floats:
        """Shifts by pools."""
        return -np.expm1(-np.multiply.outer(np.exp(np.minimum(shifts, _LARGEST_SHIFT)), self.hazard))

    def cumulants(self, shifts: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The total's mean, variance and third cumulant, given each shift."""
        once = self.chances(shifts)
        spread = once * (1 - once)
        return once @ self.sums[0], spread @ self.sums[1], (spread * (1 - 2 * once)) @ self.sums[2]

    @property
    def shift_variance(self) -> float:
        """To first order, the error in the parameters acts as a shift with this variance."""
        return min(self.parameter_variance / self.slope**2, _LARGEST_SHIFT)


def totals(holdings: Holdings, stakes: LossWeights) -> Iterator[Total]:
    """For each horizon in turn."""
    gradient, left = holdings.gradient(stakes), holdings.periods_left
    variances, shortest = np.maximum(np.vecdot(gradient @ holdings.predictor.covariance, gradient), 0), left.min()
    expected = np.zeros(holdings.reach + 1)
    for step, (now, a) in enumerate(zip(holdings.probability, holdings.costs(stakes), strict=True)):
        if len(now) > _LARGEST_UNPOOLED:
            hazard, sums = _pooled(now, None if stakes is holdings.counted else a)
        else:
            hazard, sums = as_hazard(now), np.array([a, a * a, a * a * a])
        by_end = (
            np.bincount(np.minimum(left - 1, step), now * a + 1e-300)
            if step >= shortest
            else np.eye(1, step + 1, step)[0]
        )
        expected[step + 1] = now @ a
        by_period = np.maximum(np.diff(expected[: step + 2]), 1e-300)
        yield Total(
            hazard=hazard,
            sums=sums,
            expected=float(expected[step + 1]),
            parameter_variance=float(variances[step]),
            slope=max(float(hazard * np.exp(-hazard) @ sums[0]), 1e-150),
            by_period=by_period / by_period.sum(),
            by_end=by_end / by_end.sum(),
        )


def _pooled(probability: Floats, amount: Floats | None) -> tuple[Floats, Floats]:
    """Each pool takes the hazard that keeps its expected total. With no `amount`, each event counts for 1."""
    expected, sums = np.zeros(_POOLS), np.zeros((3, _POOLS))
    for start in range(0, len(probability), _SUBJECTS_AT_ONCE):
        chance = probability[part := slice(start, start + _SUBJECTS_AT_ONCE)]
        log_hazard = np.log(-np.log1p(-chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)))
        pool = ((log_hazard - _LEAST_LOG) * (1 / _POOL_WIDTH)).astype(np.int64)
        if amount is None:
            sums += np.bincount(pool, minlength=_POOLS)
        else:
            a = amount[part]
            sums += [np.bincount(pool, power, _POOLS) for power in (a, a * a, a * a * a)]
        expected += np.bincount(pool, chance if amount is None else chance * a, _POOLS)
    used = sums[0] > 0
    return as_hazard(expected[used] / sums[0, used]), sums[:, used]
