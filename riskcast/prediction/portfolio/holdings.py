"""A group's subjects as both methods of counting take them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from riskcast.methods.curves import Predictor
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.losses.exposures import Exposures

_CELLS_AT_ONCE = 2**21
# Of the log discount factor. Within it, when an event falls adds under 0.1% to the mean square of its cost.
_STEADY_DISCOUNT = 0.1


@dataclass(frozen=True)
class Holdings:
    predictor: Predictor[Any]
    values: Floats
    """From `Predictor.for_portfolio`."""
    reach: int
    periods_left: Ints
    """By subject: it can have no event after so many."""
    exposures: Exposures | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, chosen: Ints | slice) -> Self:
        exposures = self.exposures and self.exposures.take(chosen)
        return replace(self, values=self.values[chosen], periods_left=self.periods_left[chosen], exposures=exposures)

    def in_fixed_order(self) -> Self:
        """So that each subject gets the same random numbers however the rows arrived."""
        own = self.exposures
        amounts = [own.interest, own.discount, own.at_default * own.loss_given_default] if own else []
        return self.take(np.lexsort([*amounts, self.periods_left, *self.predictor.sort_keys(self.values)]))

    @cached_property
    def counted(self) -> Floats:
        """Periods by subjects: each event counts for 1."""
        return np.broadcast_to(1.0, (self.reach, len(self)))

    def costs(self) -> Floats:
        """Periods by subjects: what an event then would cost."""
        assert self.exposures
        costs = np.empty((self.reach, len(self)))
        for part in self._parts():
            costs[:, part] = self.exposures.take(part).costs(self.reach)
        return costs

    @cached_property
    def steady_periods(self) -> int:
        """Up to this horizon it hardly matters when an event falls, and each subject's mean cost stands for it."""
        if self.exposures is None or np.isfinite(self.exposures.repayments).any():
            return 0
        return int(min(_STEADY_DISCOUNT / (np.abs(self.exposures.discount).max() + 1e-300), self.reach))

    @property
    def probability(self) -> Floats:
        """F at the estimates, as horizons by subjects."""
        return self._of_count[0]

    def gradient(self, stakes: Floats) -> Floats:
        """Of the expected total: horizons by parameters. `stakes` is `counted`, or the costs."""
        if stakes is self.counted:
            return np.cumsum(self._of_count[1], axis=0)
        return np.cumsum(sum(self._chances(stakes, part)[1] for part in self._parts()), axis=0)

    def probabilities(self, parameters: Floats) -> Iterator[Floats]:
        """For each horizon in turn, F as draws by subjects."""
        last, shortest = np.zeros(()), self.periods_left.min()
        for step, found in enumerate(self.predictor.event_probability(self.values, parameters, self.reach)):
            last = found if step < shortest else np.where(step < self.periods_left, found, last)
            yield last

    @cached_property
    def _of_count(self) -> tuple[Floats, Floats]:
        return self._chances(self.counted, slice(None))

    def _chances(self, stakes: Floats, part: slice) -> tuple[Floats, Floats]:
        return self.predictor.event_chances(self.values[part], stakes[:, part], self.periods_left[part], self.reach)

    def _parts(self) -> Iterator[slice]:
        size = _CELLS_AT_ONCE // self.reach
        return (slice(start, start + size) for start in range(0, len(self), size))


def mean_costs(probability: Floats, costs: Floats, power: int = 1) -> Iterator[Floats]:
    """For each horizon in turn, each subject's mean cost of an event by then, or the mean of a power of it."""
    summed, before = np.zeros(()), np.zeros(())
    for now, cost in zip(probability, costs, strict=False):
        summed, before = summed + (now - before) * cost**power, now
        yield summed / np.maximum(now, 1e-300)


def as_hazard(probability: Floats) -> Floats:
    tiny = np.finfo(probability.dtype)
    return np.asarray(-np.log1p(-np.clip(probability, tiny.tiny, 1 - tiny.eps)))
