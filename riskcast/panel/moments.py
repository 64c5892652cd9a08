"""The terms' means, spreads and correlations over all landmarks, and which terms add nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.arrays import Flags, Floats

_LANDMARKS_AT_ONCE = 2**13
# A term is redundant if those before it leave less than this share of its variance unexplained.
_UNEXPLAINED = 1e-9


@dataclass(frozen=True)
class Moments:
    mean: Floats
    low: Floats
    high: Floats
    covariance: Floats
    two_valued: Flags

    @classmethod
    def of(cls, values: Floats) -> Self:
        """`values` is terms by landmarks."""
        mean, low, high = values.mean(axis=1), values.min(axis=1), values.max(axis=1)
        products, two_valued = np.zeros((len(mean), len(mean))), np.ones(len(mean), dtype=bool)
        for start in range(0, values.shape[1], _LANDMARKS_AT_ONCE):
            part = values[:, start : start + _LANDMARKS_AT_ONCE]
            centred = part - mean[:, None]
            products += centred @ centred.T
            two_valued &= ((part == low[:, None]) | (part == high[:, None])).all(axis=1)
        return cls(mean, low, high, products / values.shape[1], two_valued)

    @property
    def spread(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def constant(self) -> Flags:
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        return (self.high - self.low <= 1e-12 * size) | (self.spread < 1e-120)

    def informative(self) -> Flags:
        """The terms that are neither constant nor a linear combination of those before them."""
        keep, variance, unexplained = ~self.constant, np.diag(self.covariance), self.covariance.copy()
        for term in np.flatnonzero(keep):
            left = unexplained[term, term]
            keep[term] = left > _UNEXPLAINED * variance[term]
            if keep[term]:
                unexplained -= np.outer(unexplained[:, term] / left, unexplained[term])
        return keep

    def take(self, keep: Flags) -> Self:
        covariance = self.covariance[np.ix_(keep, keep)]
        return type(self)(self.mean[keep], self.low[keep], self.high[keep], covariance, self.two_valued[keep])
