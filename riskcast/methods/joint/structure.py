"""A joint model's rates, terms and processes, and the position of each parameter in the parameter vector.

Inside the fit every term is centred and scaled, and the paths measure time in units of the mean follow-up. These
classes are saved with a model, so their field names are part of the stored format.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from riskcast.numerics.arrays import Flags, Floats, Ints

Role = Literal["constant", "external", "linear_mixed", "markov", "count"]
PROCESS_PARAMETERS = {
    "linear_mixed": ("intercept_mean", "slope_mean", "intercept_sd", "slope_sd", "correlation", "noise_sd"),
    "markov": ("mean", "sd", "reversion"),
}


@dataclass(frozen=True)
class ScaledTerm:
    """A term of the log rates, with the centre and scale that standardise it."""

    name: str
    role: Role
    centre: float
    scale: float
    noise: bool = False
    correlated: bool = False
    log1p: bool = False
    """Whether a count enters the rates as log(1 + count)."""
    unused_by: tuple[int, ...] = ()
    """The positions of the rates that leave this term out."""


@dataclass(frozen=True)
class Rate:
    """A cause's hazard, or the count's intensity."""

    name: str
    starts: tuple[int, ...]
    """The periods from the origin at which the pieces of its baseline start."""


@dataclass(frozen=True)
class Structure:
    """The parameter vector holds each rate's log baselines, then each rate's effects, then each path's parameters."""

    rates: tuple[Rate, ...]
    """The event, the exits, and then the count if there is one."""
    inputs: tuple[ScaledTerm, ...]
    """The terms."""
    exact_time: bool
    steps_per_period: int
    span: float
    """The mean follow-up, in periods."""
    start_stop: bool
    """Whether a row's count holds until the row's end."""
    rounds_entry: bool
    """Whether origins fall between reports, and are moved to the nearest so that steps and reports agree."""
    headroom: int
    """How far above its last observed value a count is followed."""
    first_watched: float = 0.0
    """The earliest age at which a subject entered."""
    counts_from_zero: bool = True
    """Whether no subject in the fit had a count above 0 at its origin."""

    @property
    def causes(self) -> int:
        return len(self.rates) - len(self.by_role["count"])

    @cached_property
    def by_role(self) -> dict[str, Ints]:
        """For each role, the positions of its terms in `inputs`."""
        roles = np.array([each.role for each in self.inputs], dtype=str)
        return {role: np.flatnonzero(roles == role) for role in ("constant", "external", *PROCESS_PARAMETERS, "count")}

    @cached_property
    def first_piece(self) -> Ints:
        """The position of each rate's first baseline parameter, and then the number of baseline parameters."""
        return np.cumsum([0, *(len(rate.starts) for rate in self.rates)])

    @cached_property
    def pieces(self) -> list[Ints]:
        """For each rate, the positions of its baseline parameters."""
        return np.split(np.arange(self.first_piece[-1]), self.first_piece[1:-1])

    @cached_property
    def effects(self) -> Ints:
        """The positions of the effects, as rates by terms."""
        shape = len(self.rates), len(self.inputs)
        return np.asarray(self.first_piece[-1] + np.arange(np.prod(shape)).reshape(shape))

    @cached_property
    def path_parameters(self) -> dict[int, Ints]:
        """The positions of each random path's parameters, keyed by its term's position."""
        positions = {}
        first = self.first_piece[-1] + self.effects.size
        for at, each in enumerate(self.inputs):
            if size := len(PROCESS_PARAMETERS.get(each.role, ())):
                positions[at] = first + np.arange(size)
                first = first + size
        return positions

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def labels(self) -> list[str]:
        """Each parameter as a message names it."""
        return [
            *(f"the baseline of {rate.name!r} from period {start}" for rate in self.rates for start in rate.starts),
            *(f"the effect of {each.name!r} on {rate.name!r}" for rate in self.rates for each in self.inputs),
            *(f"the {name} of {each.name!r}" for each in self.inputs for name in PROCESS_PARAMETERS.get(each.role, ())),
        ]

    @cached_property
    def free(self) -> Flags:
        """Which parameters are estimated. Unused effects, correlations and noises have a position, but stay at 0."""
        free = np.ones(self.size, dtype=bool)
        for at, each in enumerate(self.inputs):
            free[self.effects[list(each.unused_by), at]] = False
        for at in self.by_role["linear_mixed"]:
            free[self.path_parameters[at][-2:]] = self.inputs[at].correlated, self.inputs[at].noise
        return free

    def count_term(self, highest: int) -> Floats:
        """The count's term at each count up to `highest`; zeros if there is no count."""
        if not len(self.by_role["count"]):
            return np.zeros(highest + 1)
        count = self.inputs[self.by_role["count"][0]]
        values = np.arange(highest + 1.0)
        return np.asarray(((np.log1p(values) if count.log1p else values) - count.centre) / count.scale)
