"""What each covariate adds to a subject's risk."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.portfolio.holdings import as_hazard


@dataclass(frozen=True)
class Reasons:
    """A subject's contributions add up to log(−log(1 − F)) less the same of its reference, at `horizon`."""

    horizon: int
    covariates: list[str]
    contributions: Floats
    """Subjects by covariates."""
    reference: str
    reference_probability: Floats
    """By subject: the reference's F."""


def find_reasons(
    covariates: list[str], probabilities: Callable[[Sequence[str]], Floats], ends: Ints, reference: str, horizon: int
) -> Reasons:
    """`probabilities` gives F by horizon with the named covariates the subject's own, and the rest the reference's.

    Covariates are switched one at a time, in the spec's order and in reverse, and the two changes averaged.
    """

    def risk(own: Sequence[str]) -> Floats:
        return np.log(as_hazard(probabilities(own)[np.arange(len(ends)), ends - 1]))

    forward = np.array([risk(covariates[:count]) for count in range(len(covariates) + 1)])
    backward = np.array([forward[-1], *(risk(covariates[count:]) for count in range(1, len(covariates))), forward[0]])
    contributions = (np.diff(forward, axis=0) - np.diff(backward, axis=0)[: len(covariates)]) / 2
    return Reasons(
        horizon, covariates, np.ascontiguousarray(contributions.T), reference, -np.expm1(-np.exp(forward[0]))
    )
