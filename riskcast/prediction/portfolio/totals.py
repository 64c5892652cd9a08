"""How a group's count or loss answers to a shift of all its log hazards."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.holdings import Holdings, as_hazard, mean_costs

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
    """By pool, the sums of what an event counts for on average, of its square and of its cube. Where that depends on
    when it falls, the sums of its variance, of its mean × its variance and of its third cumulant follow."""
    expected: float
    parameter_variance: float
    """Of the expected total, through the error in the parameters."""
    slope: float
    """Of the expected total, in a shift."""
    by_period: Floats
    """By period from 1: its share of the expected total."""
    by_end: Floats
    """By period from 1: the share of the expected total from subjects whose window, or term, ends there."""
    largest: float = np.inf
    """If every subject had the event when it costs most."""

    def chances(self, shifts: Floats | float) -> Floats:
        """Shifts by pools."""
        return -np.expm1(-np.multiply.outer(np.exp(np.minimum(shifts, _LARGEST_SHIFT)), self.hazard))

    def cumulants(self, shifts: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The total's mean, variance and third cumulant, given each shift."""
        once = self.chances(shifts)
        spread = once * (1 - once)
        variance, third = spread @ self.sums[1], (spread * (1 - 2 * once)) @ self.sums[2]
        if len(timing := self.sums[3:]):
            variance, third = variance + once @ timing[0], third + 3 * spread @ timing[1] + once @ timing[2]
        return once @ self.sums[0], variance, third

    @property
    def shift_variance(self) -> float:
        """To first order, the error in the parameters acts as a shift with this variance."""
        return min(self.parameter_variance / self.slope**2, _LARGEST_SHIFT)


class _Pools(NamedTuple):
    """The fields of a `Total` that a count and a loss work out differently."""

    hazard: Floats
    sums: Floats
    expected: float
    by_end: Floats
    largest: float


def totals(holdings: Holdings, stakes: Floats) -> Iterator[Total]:
    """For each horizon in turn. `stakes` is what an event counts for, as periods by subjects."""
    gradient, expected = holdings.gradient(stakes), np.zeros(holdings.reach + 1)
    variances = np.maximum(np.vecdot(gradient @ holdings.predictor.covariance, gradient), 0)
    for step, pools in enumerate(_of_count(holdings) if stakes is holdings.counted else _of_loss(holdings, stakes)):
        expected[step + 1] = pools.expected
        by_period, by_end = np.maximum(np.diff(expected[: step + 2]), 1e-300), np.maximum(pools.by_end, 0)
        by_end[-1] += 1e-300 * (not by_end.any())
        yield Total(
            hazard=pools.hazard,
            sums=pools.sums,
            expected=pools.expected,
            parameter_variance=float(variances[step]),
            slope=max(float(pools.hazard * np.exp(-pools.hazard) @ pools.sums[0]), 1e-150),
            by_period=by_period / by_period.sum(),
            by_end=by_end / by_end.sum(),
            largest=pools.largest,
        )


def _of_count(holdings: Holdings) -> Iterator[_Pools]:
    for step, (now, ones) in enumerate(zip(holdings.probability, holdings.counted, strict=True)):
        if len(now) > _LARGEST_UNPOOLED:
            expected, sizes = _by_pool(now, now, None)
            chances, sizes = expected[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
        else:
            chances, sizes = now, ones
        by_end = _by_end(holdings, step, now)
        yield _Pools(as_hazard(chances), np.tile(sizes, (3, 1)), float(now.sum()), by_end, len(now))


def _of_loss(holdings: Holdings, costs: Floats) -> Iterator[_Pools]:
    probability, steady = holdings.probability, holdings.steady_periods
    for step, (now, a) in enumerate(zip(probability[:steady], mean_costs(probability, costs), strict=False)):
        hazard, sums = _pooled(now, a, a * a, a * a * a)
        yield _Pools(hazard, sums, float(now @ a), _by_end(holdings, step, now * a), float(a.sum()))
    if steady < holdings.reach:
        yield from islice(_of_timed_loss(holdings, costs), steady, None)


def _of_timed_loss(holdings: Holdings, costs: Floats) -> Iterator[_Pools]:
    """A higher hazard also brings events forward, to when more is owed. So for the mean, a cost is cut into layers:
    what it falls by after each period, which is lost on an event by then, and what is left at the horizon. Each layer
    has its own hazard. The subjects' pools then give only the spread about that mean."""
    earlier, ended, highest = np.zeros((3, _POOLS)), np.zeros(holdings.reach), costs[0]
    moments = (mean_costs(holdings.probability, costs, power) for power in (1, 2, 3))
    for step, (now, cost, a, square, cube) in enumerate(zip(holdings.probability, costs, *moments, strict=True)):
        variance = np.maximum(square - a * a, 0)
        hazard, sums = _pooled(now, a, a * a, a * a * a, variance, a * variance, cube - a * (3 * variance + a * a))
        fall, highest = cost - costs[min(step + 1, len(costs) - 1)], np.maximum(highest, cost)
        # A negative rate makes a cost rise, so a pool's hazard goes by the layers' sizes.
        added = _by_pool(now, cost, cost * now, np.abs(fall), np.abs(fall) * now, fall * now)
        size, risked, expected = (layers := earlier + added[[0, 1, 1]])[:, layers[1] > 0]
        sums = np.pad(sums, ((0, 0), (0, len(size))))
        sums[0] = np.append(np.zeros(len(hazard)), expected / risked * size)
        by_end = ended[: step + 1] + _by_end(holdings, step, cost * now)
        yield _Pools(np.append(hazard, as_hazard(risked / size)), sums, float(now @ a), by_end, float(highest.sum()))
        earlier += added[2:]
        ended[: step + 1] += _by_end(holdings, step, fall * now)


def _by_end(holdings: Holdings, step: int, expected: Floats) -> Floats:
    if step < holdings.periods_left.min():
        return np.append(np.zeros(step), expected.sum())
    return np.bincount(np.minimum(holdings.periods_left - 1, step), expected, step + 1).astype(np.float64)


def _pooled(probability: Floats, *amounts: Floats) -> tuple[Floats, Floats]:
    """Each pool takes the hazard that keeps its expected total of the first amount."""
    if len(probability) <= _LARGEST_UNPOOLED:
        return as_hazard(probability), np.array(amounts)
    sums = _by_pool(probability, probability * amounts[0], *amounts)
    sums = sums[:, sums[1] > 0]
    return as_hazard(sums[0] / sums[1]), sums[1:]


def _by_pool(probability: Floats, *amounts: Floats | None) -> Floats:
    """The sum of each amount, by pool. None counts the subjects."""
    sums = np.zeros((len(amounts), _POOLS))
    for start in range(0, len(probability), _SUBJECTS_AT_ONCE):
        chance = probability[part := slice(start, start + _SUBJECTS_AT_ONCE)]
        log_hazard = np.log(-np.log1p(-chance.clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)))
        pool = ((log_hazard - _LEAST_LOG) * (1 / _POOL_WIDTH)).astype(np.int64)
        sums += [np.bincount(pool, None if each is None else each[part], _POOLS) for each in amounts]
    return sums
