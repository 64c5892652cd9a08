"""The arrays that the compiled recursion reads and writes."""

from typing import Any, NamedTuple, Self

import numpy as np

from riskcast.methods.joint.intensities import Intensities
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Ints1


class RecursionInputs(NamedTuple):
    """The fields of `Timelines` and `Intensities` that the compiled loops need."""

    causes: int
    exact_time: bool
    first: Ints1
    cause: Ints1
    outcome_from: Ints1
    start_count: Ints1
    final_count: Ints1
    max_count: Ints1
    low: Ints1
    high: Ints1
    integrated: Floats3
    count_ratio: Floats2
    count_term: Floats1

    @classmethod
    def of(cls, structure: Structure, timelines: Timelines, intensities: Intensities) -> Self:
        known: dict[str, Any] = vars(intensities) | vars(timelines) | {"first": timelines.first}
        return cls(structure.causes, structure.exact_time, *(known[name] for name in cls._fields[2:]))


class RecursionWorkspace(NamedTuple):
    """One subject's forward pass, kept for the backward pass. The axes are grid point, count (if any), and draw."""

    top: Ints1
    """The highest count that is followed."""
    log_scale: Floats2
    """The log probability of being active at the point, in agreement with the observations. It is complete only from
    the first interval in which the outcome can fall."""
    mass: Floats3
    """The probability of each count, given that."""
    rescale: Floats2
    """The factor that normalised `mass` at the next point."""
    no_jump: Floats3
    """The probability of staying active with no jump, relative to the count with the lowest hazard."""
    jump: Floats3
    """The same, with a jump."""
    outcome_share: Floats3
    """The posterior probability that the outcome came in this interval, at this count and draw."""
    backward: Floats2
    """The backward variable at the current point, as counts by draws. Times `mass`, it is the posterior probability of
    passing through that state."""
    scratch: Floats2

    @classmethod
    def of(cls, inputs: RecursionInputs) -> Self:
        points = np.diff(inputs.first).max()
        counts = inputs.high.max() + 2
        draws = inputs.integrated.shape[2]
        mass, no_jump, jump, outcome_share = np.empty((4, points, counts, draws))
        log_scale, rescale = np.empty((2, points, draws))
        backward = np.empty((counts, draws))
        scratch = np.empty((2, draws))
        return cls(
            np.zeros(points, np.int64), log_scale, mass, rescale, no_jump, jump, outcome_share, backward, scratch
        )
