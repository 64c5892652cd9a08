"""A total's distributions by horizon, their mixture over scenarios, and the figures that are read from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.results import EventCount, Loss, Quantile, VarianceShares
from riskcast.spec.requests import PortfolioOptions

_HALVINGS = 40


class Distribution(Protocol):
    """Of a total at one horizon."""

    def beyond(self, values: Floats) -> Floats:
        """The chance that the total is above each value."""

    def quantiles(self, levels: Floats) -> Floats:
        """The least values that the total stays within with these chances."""

    def excess(self, threshold: float) -> float:
        """Of a loss: the mean of what lies over the threshold."""


@dataclass(frozen=True)
class OverScenarios:
    """One of the scenarios comes about, with its weight as the chance."""

    weights: Floats
    parts: Sequence[Distribution]
    whole: bool

    def beyond(self, values: Floats) -> Floats:
        return np.asarray(self.weights @ [each.beyond(values) for each in self.parts])

    def quantiles(self, levels: Floats) -> Floats:
        """By bisection, since each lies between the least and the greatest of the scenarios' own."""
        own = np.array([each.quantiles(levels) for each in self.parts])[self.weights > 0]
        low, tails = own.min(axis=0), 1 - levels + 1e-12
        high = np.where(self.beyond(low) <= tails, low, own.max(axis=0))
        for _ in range(int((high - low).max()).bit_length() if self.whole else _HALVINGS):
            middle = np.ceil((low + high) / 2) if self.whole else (low + high) / 2
            enough = self.beyond(middle) <= tails
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.asarray(high)

    def excess(self, threshold: float) -> float:
        return float(self.weights @ [each.excess(threshold) for each in self.parts])


@dataclass(frozen=True)
class Distributions:
    """Of a count or of a loss. All but `by_period` follow `horizons`, which rise."""

    whole: bool
    horizons: list[int]
    by_horizon: Sequence[Distribution]
    expected: Floats
    variances: Floats
    """Sources, in the order of `VarianceShares`, by horizons."""
    largest: Floats
    by_period: Floats

    @classmethod
    def mixed(cls, weights: Floats, parts: Sequence[Self]) -> Self:
        first, expected = parts[0], np.array([each.expected for each in parts])
        at_each = zip(*(each.by_horizon for each in parts), strict=True)
        within = np.tensordot(weights, [each.variances for each in parts], 1)
        return cls(
            whole=first.whole,
            horizons=first.horizons,
            by_horizon=[OverScenarios(weights, own, first.whole) for own in at_each],
            expected=weights @ expected,
            variances=np.vstack([within, weights @ (expected - weights @ expected) ** 2]),
            largest=np.max([each.largest for each in parts], axis=0),
            by_period=weights @ [each.by_period for each in parts],
        )

    def as_count(self, horizons: tuple[int, ...], options: PortfolioOptions) -> EventCount:
        return EventCount(**self._common(horizons, options))

    def as_loss(self, horizons: tuple[int, ...], options: PortfolioOptions, tail_level: float) -> Loss:
        asked, (at_risk,) = np.searchsorted(self.horizons, horizons), self._quantiles(np.array([tail_level]))
        excess = np.array([each.excess(at) for each, at in zip(self.by_horizon, at_risk, strict=True)])
        shortfall = np.minimum(at_risk + excess / (1 - tail_level), np.maximum(self.largest, at_risk))
        return Loss(
            **self._common(horizons, options),
            value_at_risk=at_risk[asked],
            expected_shortfall=shortfall[asked],
            tail_level=tail_level,
            by_period=self.by_period,
        )

    def _quantiles(self, levels: Floats) -> Floats:
        """Levels by horizons. A total cannot fall."""
        return np.maximum.accumulate([each.quantiles(levels) for each in self.by_horizon]).T

    def _common(self, horizons: tuple[int, ...], options: PortfolioOptions) -> dict[str, Any]:
        asked, dtype = np.searchsorted(self.horizons, horizons), np.int64 if self.whole else np.float64
        lower, upper, *chosen = np.ascontiguousarray(self._quantiles(levels_of(options))[:, asked], dtype=dtype)
        shares = np.ascontiguousarray((self.variances / self.variances.sum(axis=0))[:, asked])
        return {
            "expected": self.expected[asked],
            "lower": lower,
            "upper": upper,
            "quantiles": [Quantile(*pair) for pair in zip(options.quantiles, chosen, strict=True)],
            "variance_shares": VarianceShares(*shares),
        }


def levels_of(options: PortfolioOptions) -> Floats:
    """The limits' and then the quantiles'. Rounded so that (1 − 0.95) / 2 is 0.025, and falls on the right draw."""
    return np.round([(1 - options.level) / 2, (1 + options.level) / 2, *options.quantiles], 12)
