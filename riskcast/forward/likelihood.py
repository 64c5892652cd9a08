"""One block's log-likelihood, with η = a · z:

    − Σ exposure × exp(η)  +  Σ over outcomes of log(1 − exp(−exp(η)))      (eq. 15)

With exact times an outcome's term is η itself (eq. 8). Only the first sum is long, and it needs one exp per row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.arrays import Floats
from riskcast.forward.risk_sets import Chunk

_HALF = 0.5


def rate(predictor: Floats) -> Floats:
    """exp(η), in place. The cap is met only by trial steps that are then rejected."""
    return np.exp(np.minimum(predictor, 100, out=predictor), out=predictor)


def outcome_terms(predictor: Floats, *, exact_time: bool) -> tuple[Floats, Floats, Floats]:
    """Each outcome's log-likelihood, its slope in η, and minus its curvature."""
    if exact_time:
        return predictor, np.ones_like(predictor), np.zeros_like(predictor)
    hazard = np.exp(np.clip(predictor, -700, 6.5))
    slope = hazard / np.expm1(hazard)
    return np.log(-np.expm1(-hazard)), slope, slope * (slope + hazard - 1)


@dataclass(frozen=True)
class BlockLikelihood:
    exposed: Sequence[tuple[Floats, Floats]]
    """Pairs of a design (terms by rows) and its rows' exposures."""
    outcomes: Floats
    outcome_weights: Floats
    precision: Floats
    exact_time: bool
    padded: bool = False

    @classmethod
    def of(cls, chunks: Sequence[Chunk], cause: int, steps: range, precision: Floats, *, exact_time: bool) -> Self:
        """With no outcome, or no survivor, the intercept would be infinite; half of one is added at the mean."""
        exposed = [chunk.exposure(cause, steps) for chunk in chunks if chunk.at_risk[steps.start]]
        struck = [(chunk, chunk.struck(cause, steps)) for chunk in chunks]
        outcomes = np.hstack([chunk.design[:, own] for chunk, own in struck])
        weights = np.concatenate([chunk.weights(cause, own) for chunk, own in struck])
        no_outcomes, no_survivors = outcomes.size == 0, not any(exposure.any() for _, exposure in exposed)
        if no_survivors:
            centre = outcomes if outcomes.size else np.eye(len(precision), 1)
            exposed = [(centre.mean(axis=1, keepdims=True), np.array([_HALF]))]
        if no_outcomes:
            total = np.sum([design @ exposure for design, exposure in exposed], axis=0)
            outcomes, weights = (total / total[0])[:, None], np.array([_HALF])
        return cls(exposed, outcomes, weights, precision, exact_time, padded=no_outcomes or no_survivors)

    def flat_start(self) -> Floats:
        """The crude rate, and no effects."""
        count = self.outcome_weights.sum()
        exposure = sum(exposure.sum() for _, exposure in self.exposed) + (0 if self.exact_time else count / 2)
        return np.append(np.log(count / exposure), np.zeros(len(self.precision) - 1))

    def value_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]:
        terms, slope, _ = outcome_terms(coefficients @ self.outcomes, exact_time=self.exact_time)
        expected = np.zeros(len(coefficients))
        for design, exposure in self.exposed:
            expected += design @ (rate(coefficients @ design) * exposure)
        pull = self.precision @ coefficients
        # The first term is the intercept, so expected[0] is the sum of the weights.
        value = self.outcome_weights @ terms - expected[0] - pull @ coefficients / 2
        return float(value), self.outcomes @ (self.outcome_weights * slope) - expected - pull

    def information(self, coefficients: Floats) -> Floats:
        """Minus the Hessian, prior included."""
        _, _, curvature = outcome_terms(coefficients @ self.outcomes, exact_time=self.exact_time)
        total: Floats = self.precision + (self.outcomes * (self.outcome_weights * curvature)) @ self.outcomes.T
        for design, exposure in self.exposed:
            total += (design * (rate(coefficients @ design) * exposure)) @ design.T
        return total
