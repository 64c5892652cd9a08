"""What a method must offer. Intervals, bands and portfolios are written against this alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.numerics.arrays import Floats, Ints

Inputs = TypeVar("Inputs")
"""What a method needs to know of the subjects."""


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
    count: Curve | None = None
    """A count's expected jumps, which are its cumulative hazard."""


class FastCurves(Protocol):
    """A quicker way than `Predictor.curves` to F and S alone. A predictor that has one offers it as `fast_curves`."""

    @property
    def subjects_at_once(self) -> int: ...

    def of(self, values: Floats, horizon: int, /) -> Floats:
        """The hazards of F and of S, and then the standard errors of their logs: 4 by horizons by subjects."""


class Predictor(Protocol[Inputs]):
    @property
    def parameters(self) -> Floats: ...

    @property
    def covariance(self) -> Floats:
        """Of the flattened parameters."""

    @property
    def cycle(self) -> CreditCycle | None:
        """Every probability is averaged over its future, if there is one."""

    def curves(self, inputs: Inputs, horizon: int, /) -> Iterator[Curves]:
        """Horizons 1 to `horizon`, in batches of bounded size."""

    def for_portfolio(self, inputs: Inputs, horizon: int, /) -> Floats:
        """A row of values for each subject."""

    def sort_keys(self, values: Floats) -> Floats:
        """Keys by subjects, which put them in an order that does not depend on how they arrived."""

    def rough(self, inputs: Inputs, /) -> Inputs:
        """For work on many subjects at once, where a little noise in each is harmless."""

    def probabilities(self, inputs: Inputs, horizon: int, /) -> Floats:
        """F alone, as subjects by horizons."""

    def still_active(self, inputs: Inputs, horizon: int, /) -> Floats:
        """The chance of no outcome at all, as subjects by horizons."""

    def cycle_errors(self, inputs: Inputs, horizon: int, /) -> Floats | float:
        """Steps by subjects: the standard error of the log of the multiplier that the cycle and any series put on the
        event, beyond what `covariance` holds; 0 if there is none."""

    def futures(self, inputs: Inputs, horizon: int, /) -> Floats | None:
        """What these subjects share, from the latest of their landmarks: the logs of the hazards' multiples of their
        long-run averages, as causes by steps by paths. None if they share nothing."""

    def step_chances(self, inputs: Inputs, horizon: int, /) -> Floats:
        """Causes by subjects by steps: each cause's chance for a subject still active, with any cycle's multiplier
        at 1 and any series on its expected path."""

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        """F as horizons by subjects, flat after each one's periods left. And, as periods by flattened parameters, the
        gradient of the weighted sum of the chances of the event in each period. `weights` is periods by subjects."""

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        """For each horizon in turn, F as draws by subjects, given a row of flattened parameters per draw.

        It is worked out in the precision of `parameters`.
        """
