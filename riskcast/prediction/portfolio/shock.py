"""A shock that all subjects share: one shift of every log cumulative hazard."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from riskcast.numerics.arrays import Floats

_POINTS = 400
_FARTHEST = 7.0


@dataclass(frozen=True)
class ShockSize:
    horizon: int
    landmarks: int
    factor: float
    """With a chance of 95%, the shock multiplies the hazards by no more than this, nor divides them by more."""


@dataclass(frozen=True)
class CommonShock:
    """At each horizon the shift is normal about 0, with a standard deviation that is itself uncertain."""

    scales: tuple[float, ...]
    weights: tuple[tuple[float, ...], ...]
    """By horizon from 1: the chance of each of the scales. The last carries on."""
    landmarks: tuple[int, ...]
    """By horizon: how many out-of-time errors it rests on."""

    def sizes(self) -> tuple[ShockSize, ...]:
        each = enumerate(self.landmarks, 1)
        return tuple(ShockSize(at, count, float(np.exp(self.shifts(at, ndtri([0.975]))[0]))) for at, count in each)

    def shifts(self, horizon: int, scores: Floats, extra_variance: float = 0.0) -> Floats:
        """The quantiles at these normal scores, of the shift plus an independent normal error."""
        weights = np.array(self.weights[min(horizon, len(self.weights)) - 1])
        spreads = np.sqrt(np.square(self.scales) + extra_variance + 1e-18)[weights > 0]
        if len(spreads) == 1:
            return np.asarray(spreads * scores)
        sizes = np.append(0, np.geomspace(spreads.min() / 100, _FARTHEST * spreads.max(), _POINTS))
        beyond = ndtr(-sizes[:, None] / spreads) @ (weights[weights > 0] / weights.sum())
        return np.asarray(np.sign(scores) * np.interp(np.abs(scores), -ndtri(np.maximum(beyond, 1e-300)), sizes))


NO_SHOCK = CommonShock((0.0,), ((1.0,),), ())
