"""The terms' means, spreads and correlations over all landmarks, and which terms add nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.threads import Mapper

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
    def of(cls, values: Floats, weights: Floats | None = None, each: Mapper = map) -> Self:
        """`values` is terms by landmarks."""
        low, high, two_valued, *fences = np.array(list(each(_describe, values))).reshape(-1, 5).T
        mean, covariance = _moments(values, weights, None, each)
        fenced = ((low < fences[0]) | (high > fences[1])).any()
        typical = _moments(values, weights, np.array(fences), each)[1] if fenced else covariance
        return cls(mean, low, high, covariance, typical, two_valued > 0)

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


def _describe(term: Floats) -> tuple[float, ...]:
    """The least and greatest values, whether there are no others, and the fences."""
    low, high, (lower, middle, upper) = term.min(), term.max(), np.quantile(term, [0.05, 0.5, 0.95])
    # A term that is nearly always the same has its meaning in its rare values.
    width = _FENCE * (upper - lower) if upper > lower else np.inf
    return low, high, ((term == low) | (term == high)).all(), middle - width, middle + width


def _moments(values: Floats, weights: Floats | None, bounds: Floats | None, each: Mapper) -> tuple[Floats, Floats]:
    """The mean and covariance of the values, cut off at any lower and upper bounds."""

    def of_part(start: int) -> tuple[float, Floats, Floats]:
        part = values[:, start : start + _LANDMARKS_AT_ONCE]
        part = part if bounds is None else np.clip(part, *bounds[..., None])
        own = np.ones(part.shape[1]) if weights is None else weights[start : start + _LANDMARKS_AT_ONCE]
        centred = part - (mean := part @ own / own.sum())[:, None]
        if weights is not None:
            centred *= np.sqrt(own)
        return own.sum(), mean, np.dot(centred, centred.T)

    sizes, means, within = [], [], np.zeros((len(values),) * 2)
    for size, mean, products in each(of_part, range(0, values.shape[1], _LANDMARKS_AT_ONCE)):
        sizes.append(size)
        means.append(mean)
        within += products
    shares = np.array(sizes) / sum(sizes)
    between = means - (mean := shares @ means)
    return mean, within / sum(sizes) + (between.T * shares) @ between
