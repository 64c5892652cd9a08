"""What a method must offer. Intervals, bands and portfolios are written against this alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from riskcast.arrays import Floats


@dataclass(frozen=True)
class Curve:
    """A probability held as a cumulative hazard, which keeps its precision near both 0 and 1."""

    hazard: Floats
    """Subjects by horizons."""
    gradient: Floats
    """Of `hazard`: subjects by horizons by the quantities that `Curves.covariance` describes."""
    rising: bool
    """True for 1 − exp(−hazard), false for exp(−hazard)."""

    def probability(self, hazard: Floats) -> Floats:
        return -np.expm1(-hazard) if self.rising else np.exp(-hazard)


@dataclass(frozen=True)
class Curves:
    causes: list[Curve]
    """The event, then the exits."""
    survival: Curve
    still_active: Curve
    covariance: Floats
    """For each subject, of the estimated quantities that its curves depend on."""


class Predictor(Protocol):
    @property
    def parameters(self) -> Floats: ...

    @property
    def covariance(self) -> Floats:
        """Of the flattened parameters."""

    def curves(self, values: Floats, horizon: int) -> Iterator[Curves]:
        """Horizons 1 to `horizon` for `values` (subjects by terms), in batches of bounded size."""

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        """For each horizon in turn, F as draws by subjects, given a row of flattened parameters per draw.

        It is worked out in the precision of `parameters`.
        """
