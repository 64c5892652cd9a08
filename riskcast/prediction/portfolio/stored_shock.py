"""The common shock of snapshots in format 1, which answer as they always did. With a size of 0 it is no shock."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.totals import Total

_POINTS = 400
_FARTHEST = 7.0


@dataclass(frozen=True)
class ShockSize:
    horizon: int
    landmarks: int
    factor: float
    """With a chance of 95%, the hazards are neither multiplied nor divided by more than this."""


@dataclass(frozen=True)
class CommonShock:
    """At each horizon the shift is normal about 0, with a standard deviation that is itself uncertain."""

    HOLDS_PARAMETERS: ClassVar[bool] = False
    scales: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]
    """By horizon from 1: the chance of each of the scales. The last carries on."""
    landmarks: tuple[int, ...]
    """By horizon: how many out-of-time errors it rests on."""

    def sizes(self) -> tuple[ShockSize, ...]:
        each = enumerate(self.landmarks, 1)
        return tuple(ShockSize(at, count, float(np.exp(self._quantiles(at, ndtri([0.975]))[0]))) for at, count in each)

    def horizons(self, asked: tuple[int, ...]) -> list[int]:
        """The shock's size differs between horizons, so a shorter one's limit may be the higher, asked for or not."""
        return sorted({*asked, *range(1, min(len(self.landmarks), max(asked)) + 1)})

    def shifts(self, total: Total, scores: Floats, *, with_parameters: bool = True) -> Floats:
        """A subject takes the shock of its own window's length, so this is their mean."""
        shares = np.bincount(np.minimum(np.arange(len(total.by_end)), len(self.weights) - 1), total.by_end)
        ends, extra = np.flatnonzero(shares), total.shift_variance * with_parameters
        each = [self._quantiles(end + 1, scores, extra) for end in ends.tolist()]
        return np.asarray(logsumexp(each, 0, shares[ends, None]))

    def draw(self, total: Total, scores: Floats) -> Floats:
        return self._quantiles(len(total.by_period), scores)

    def unshifted(self, total: Total, hazard: Floats) -> Floats:
        return hazard

    def _quantiles(self, horizon: int, scores: Floats, extra_variance: float = 0.0) -> Floats:
        """The quantiles at these normal scores, of the shift plus an independent normal error."""
        weights = np.array(self.weights[min(horizon, len(self.weights)) - 1])
        spreads = np.sqrt(np.square(self.scales) + extra_variance + 1e-18)[weights > 0]
        if len(spreads) == 1:
            return np.asarray(spreads * scores)
        sizes = np.append(0, np.geomspace(spreads.min() / 100, _FARTHEST * spreads.max(), _POINTS))
        beyond = ndtr(-sizes[:, None] / spreads) @ (weights[weights > 0] / weights.sum())
        return np.asarray(np.sign(scores) * np.interp(np.abs(scores), -ndtri(np.maximum(beyond, 1e-300)), sizes))


NO_SHOCK = CommonShock((0.0,), ((1.0,),), ())
