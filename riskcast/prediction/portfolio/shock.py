"""What all subjects share: at each horizon, one uncertain shift of every log cumulative hazard."""

from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import ndtr, ndtri

from riskcast.data.summary import DataSummary
from riskcast.methods.curves import Inputs, Predictor
from riskcast.numerics.arrays import Floats
from riskcast.prediction.portfolio.totals import Total

_SCORES = np.linspace(-5, 5, 201)
_DENSITY = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_GOLDEN = (5**0.5 - 1) / 2
_LOG_HAZARDS = np.linspace(-20, 10, 151)


class Shock(Protocol):
    HOLDS_PARAMETERS: ClassVar[bool]
    """Whether resampling takes the parameters' error from the shift, and so draws no parameters."""

    def horizons(self, asked: tuple[int, ...]) -> list[int]:
        """Those whose limits must be worked out, in rising order, so that the limits at `asked` never fall."""

    def shifts(self, total: Total, scores: Floats, *, with_parameters: bool = True) -> Floats:
        """The quantiles of the shift at these normal scores, with or without the parameters' error."""

    def draw(self, total: Total, scores: Floats) -> Floats:
        """The shifts that resampling applies."""

    def unshifted(self, total: Total, hazard: Floats) -> Floats:
        """The cumulative hazards that the shift acts on, from those of the subjects' F."""


@dataclass(frozen=True)
class CycleShock:
    """The paths of the cycle and of any series. Each subject's F is the mean of its chance over the shift, so that
    scores, counts and losses are of one distribution."""

    HOLDS_PARAMETERS: ClassVar[bool] = True
    relative: Floats
    """Periods by paths: a period's expected events on each path, over their mean."""

    @classmethod
    def facing(cls, predictor: Predictor[Inputs], inputs: Inputs, horizon: int, data: DataSummary) -> Self | None:
        """That of a cohort, under its scenario. None if its subjects share nothing."""
        futures = predictor.futures(inputs, horizon)
        return None if futures is None else cls.of(futures, data)

    @classmethod
    def of(cls, futures: Floats, data: DataSummary) -> Self:
        """From `Predictor.futures`. A path with many exits leaves fewer subjects to have the event."""
        event = futures[0]
        for outcome, paths in zip(data.outcomes[1:], futures[1:], strict=True):
            rates = outcome.count / data.person_periods * np.exp(paths)
            event = event - (rates.cumsum(axis=0) - rates)
        relative = np.exp(event - event.max(axis=1, keepdims=True))
        return cls(relative / relative.mean(axis=1, keepdims=True))

    def factors(self) -> Floats:
        """By horizon: the most by which the cycle multiplies or divides a cumulative hazard, 95 times in 100."""
        totals = np.log(self.relative.cumsum(axis=0))
        return np.asarray(np.exp(np.quantile(np.abs(totals - np.median(totals, axis=1)[:, None]), 0.95, axis=1)))

    def horizons(self, asked: tuple[int, ...]) -> list[int]:
        return sorted(set(asked))

    def shifts(self, total: Total, scores: Floats, *, with_parameters: bool = True) -> Floats:
        paths = np.log(total.by_period @ self.relative[: len(total.by_period)])
        if with_parameters:
            # Each path in order of size takes the next point of an evenly spread sequence.
            errors = ndtri((np.arange(len(paths)) * _GOLDEN + 0.5 / len(paths)) % 1)
            paths = np.sort(paths) + np.sqrt(total.shift_variance) * errors
        return np.asarray(np.interp(ndtr(scores), (np.arange(len(paths)) + 0.5) / len(paths), np.sort(paths)))

    def draw(self, total: Total, scores: Floats) -> Floats:
        return self.shifts(total, scores)

    def unshifted(self, total: Total, hazard: Floats) -> Floats:
        shifted = np.exp(_LOG_HAZARDS[:, None] + self.shifts(total, _SCORES))
        chance, rest = -np.expm1(-shifted) @ _DENSITY, np.exp(-shifted) @ _DENSITY
        averaged = np.log(np.where(chance < 0.5, -np.log1p(-chance.clip(0, 0.5)), -np.log(rest + 1e-300)))
        return np.asarray(hazard * np.exp(np.interp(np.log(hazard), averaged, _LOG_HAZARDS - averaged)))


def centred(total: Total, shock: Shock) -> Total:
    return replace(total, hazard=shock.unshifted(total, total.hazard))
