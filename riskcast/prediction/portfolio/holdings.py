"""A group's subjects as both methods of counting take them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from riskcast.methods.curves import Predictor
from riskcast.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class LossWeights:
    """What an event counts for: 1, or a loss."""

    amount: Floats
    """By subject."""
    discount: Floats
    """By period."""


@dataclass(frozen=True)
class Holdings:
    predictor: Predictor[Any]
    values: Floats
    """From `Predictor.for_portfolio`."""
    reach: int
    periods_left: Ints
    """By subject: it can have no event after so many."""
    losses: LossWeights | None = None

    def __len__(self) -> int:
        return len(self.values)

    def take(self, chosen: Ints | slice) -> Self:
        losses = self.losses and replace(self.losses, amount=self.losses.amount[chosen])
        return replace(self, values=self.values[chosen], periods_left=self.periods_left[chosen], losses=losses)

    def in_fixed_order(self) -> Self:
        """So that each subject gets the same random numbers however the rows arrived."""
        amounts = [self.losses.amount] if self.losses else []
        return self.take(np.lexsort([*amounts, self.periods_left, *self.predictor.sort_keys(self.values)]))

    @cached_property
    def counted(self) -> LossWeights:
        return LossWeights(np.ones(len(self)), np.ones(self.reach))

    @property
    def probability(self) -> Floats:
        """F at the estimates, as horizons by subjects."""
        return self._of_count[0]

    def gradient(self, stakes: LossWeights) -> Floats:
        """Of the expected total: horizons by parameters."""
        by_period = self._of_count[1] if stakes is self.counted else self._chances(stakes)[1]
        return np.cumsum(by_period * stakes.discount[:, None], axis=0)

    def costs(self, stakes: LossWeights) -> Floats:
        """Horizons by subjects: what an event by then counts for, at the mean discount over when it may fall."""
        if (stakes.discount == 1).all():
            return np.broadcast_to(stakes.amount, (self.reach, len(self)))
        discounted = np.cumsum(np.diff(self.probability, axis=0, prepend=0) * stakes.discount[:, None], axis=0)
        return np.asarray(stakes.amount * discounted / np.maximum(self.probability, 1e-300))

    def probabilities(self, parameters: Floats) -> Iterator[Floats]:
        """For each horizon in turn, F as draws by subjects."""
        last, shortest = np.zeros(()), self.periods_left.min()
        for step, found in enumerate(self.predictor.event_probability(self.values, parameters, self.reach)):
            last = found if step < shortest else np.where(step < self.periods_left, found, last)
            yield last

    @cached_property
    def _of_count(self) -> tuple[Floats, Floats]:
        return self._chances(self.counted)

    def _chances(self, stakes: LossWeights) -> tuple[Floats, Floats]:
        weights = np.broadcast_to(stakes.amount, (self.reach, len(self)))
        return self.predictor.event_chances(self.values, weights, self.periods_left, self.reach)


def as_hazard(probability: Floats) -> Floats:
    tiny = np.finfo(probability.dtype)
    return np.asarray(-np.log1p(-np.clip(probability, tiny.tiny, 1 - tiny.eps)))
