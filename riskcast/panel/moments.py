"""The terms' means, spreads and correlations over all landmarks, and which terms add nothing."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.arrays import Flags, Floats

_LANDMARKS_AT_ONCE = 2**13
# A term is redundant if those before it leave less than this share of its variance unexplained.
_UNEXPLAINED = 1e-9
# In widths of the central 90%: about ten standard deviations of normal data.
_FENCE = 3


@dataclass(frozen=True)
class Moments:
    mean: Floats
    low: Floats
    high: Floats
    covariance: Floats
    typical_covariance: Floats
    """With values far beyond the rest pulled in, so that a code such as 999999 does not set the scale."""
    two_valued: Flags

    @classmethod
    def of(cls, values: Floats, weights: Floats | None = None) -> Self:
        """`values` is terms by landmarks."""
        low, high = values.min(axis=1), values.max(axis=1)
        two_valued = [bool(((term == a) | (term == b)).all()) for term, a, b in zip(values, low, high, strict=True)]
        fences = np.array([_fences(term) for term in values]).reshape(-1, 2).T
        mean, covariance = _within(values, weights, low, high)
        typical = _within(values, weights, *fences)[1] if ((low < fences[0]) | (high > fences[1])).any() else covariance
        return cls(mean, low, high, covariance, typical, np.array(two_valued, dtype=bool))

    @property
    def outlying(self) -> Flags:
        """The terms whose spread comes mostly from a few extreme values."""
        reach = np.maximum(self.high - self.mean, self.mean - self.low)
        stretched = np.diag(self.covariance) > 4 * np.diag(self.typical_covariance)
        return (stretched | (reach > 30 * self.spread)) & ~self.two_valued

    @property
    def spread(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    @property
    def constant(self) -> Flags:
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        return (self.high - self.low <= 1e-12 * size) | (self.spread < 1e-120)

    def informative(self, among: Flags | bool = True) -> Flags:
        """Of these terms, those that are neither constant nor a linear combination of the ones before them."""
        keep, variance, unexplained = ~self.constant & among, np.diag(self.covariance), self.covariance.copy()
        for term in np.flatnonzero(keep):
            left = unexplained[term, term]
            keep[term] = left > _UNEXPLAINED * variance[term]
            if keep[term]:
                unexplained -= np.outer(unexplained[:, term] / left, unexplained[term])
        return keep

    def take(self, keep: Flags) -> Self:
        square = np.ix_(keep, keep)
        covariances = self.covariance[square], self.typical_covariance[square]
        return type(self)(self.mean[keep], self.low[keep], self.high[keep], *covariances, self.two_valued[keep])


def _fences(term: Floats) -> tuple[float, float]:
    lower, middle, upper = np.quantile(term, [0.05, 0.5, 0.95])
    # A term that is nearly always the same has its meaning in its rare values.
    width = _FENCE * (upper - lower) if upper > lower else np.inf
    return middle - width, middle + width


def _within(values: Floats, weights: Floats | None, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of the values cut off at these bounds."""
    shares = np.full(values.shape[1], 1 / values.shape[1]) if weights is None else weights / weights.sum()

    def parts() -> Iterator[tuple[Floats, Floats]]:
        for start in range(0, len(shares), _LANDMARKS_AT_ONCE):
            part = slice(start, start + _LANDMARKS_AT_ONCE)
            yield np.clip(values[:, part], low[:, None], high[:, None]), shares[part]

    mean = np.sum([part @ share for part, share in parts()], axis=0)
    products = np.zeros((len(mean), len(mean)))
    for part, share in parts():
        centred = (part - mean[:, None]) * np.sqrt(share)
        products += centred @ centred.T
    return mean, products
