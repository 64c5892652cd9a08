"""A joint model's shape: its rates, terms and processes, and where each parameter sits.

Inside the fit every term is centred and scaled, and paths run on a clock whose unit is the mean follow-up.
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
class Input:
    """A term of the log rates."""

    name: str
    role: Role
    centre: float
    scale: float
    noise: bool = False
    correlated: bool = False
    log1p: bool = False
    """For a count, which is followed as it is and transformed in the rates."""
    unused_by: tuple[int, ...] = ()
    """The rates that do without it."""


@dataclass(frozen=True)
class Rate:
    """A cause's hazard, or the count's intensity."""

    name: str
    starts: tuple[int, ...]
    """The periods from the origin at which the pieces of its baseline start."""


@dataclass(frozen=True)
class Structure:
    """Parameters run: each rate's log baselines; each rate's effects; each process's own."""

    rates: tuple[Rate, ...]
    """The event, the exits, and then the count if there is one."""
    inputs: tuple[Input, ...]
    exact_time: bool
    steps_per_period: int
    span: float
    """The mean follow-up, in periods."""
    start_stop: bool
    """Whether a row's count holds until the row's end."""
    rounds_entry: bool
    """Whether origins fall between reports, and are moved to the nearest so that steps and reports agree."""
    headroom: int
    """How far past its last sighting a count is followed."""
    first_watched: float = 0.0
    """The earliest age at which a subject entered."""
    counts_from_zero: bool = True

    @property
    def causes(self) -> int:
        return len(self.rates) - len(self.place["count"])

    @cached_property
    def place(self) -> dict[str, Ints]:
        """By role: places among the inputs."""
        roles = np.array([each.role for each in self.inputs], dtype=str)
        return {role: np.flatnonzero(roles == role) for role in ("constant", "external", *PROCESS_PARAMETERS, "count")}

    @cached_property
    def first_piece(self) -> Ints:
        """By rate, and then the number of pieces."""
        return np.cumsum([0, *(len(rate.starts) for rate in self.rates)])

    @cached_property
    def pieces(self) -> list[Ints]:
        return np.split(np.arange(self.first_piece[-1]), self.first_piece[1:-1])

    @cached_property
    def effects(self) -> Ints:
        """Rates by inputs."""
        shape = len(self.rates), len(self.inputs)
        return np.asarray(self.first_piece[-1] + np.arange(np.prod(shape)).reshape(shape))

    @cached_property
    def own(self) -> dict[int, Ints]:
        """By input, for those that are random paths."""
        own, first = {}, self.first_piece[-1] + self.effects.size
        for at, each in enumerate(self.inputs):
            if size := len(PROCESS_PARAMETERS.get(each.role, ())):
                own[at], first = first + np.arange(size), first + size
        return own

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
        """There is room for every effect, and for a linear path's correlation and noise; those unused stay at 0."""
        free = np.ones(self.size, dtype=bool)
        for at, each in enumerate(self.inputs):
            free[self.effects[list(each.unused_by), at]] = False
        for at in self.place["linear_mixed"]:
            free[self.own[at][-2:]] = self.inputs[at].correlated, self.inputs[at].noise
        return free

    def count_term(self, highest: int) -> Floats:
        """The count's term at each count up to `highest`; zeros if there is no count."""
        if not len(self.place["count"]):
            return np.zeros(highest + 1)
        count, values = self.inputs[self.place["count"][0]], np.arange(highest + 1.0)
        return np.asarray(((np.log1p(values) if count.log1p else values) - count.centre) / count.scale)
