"""Adaptive LASSO, tuned by BIC, on the likelihood's quadratic approximation at its maximum."""

import numpy as np

from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.optimiser import JointOptimiser, JointOptimum
from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.kernels import Floats1, Floats2, Kernel

_PENALTIES = np.geomspace(1e-2, 1e4, 240)


def refit_selected(
    likelihood: ConditionalLikelihood, optimiser: JointOptimiser, parameters: Floats, full: JointOptimum
) -> tuple[Floats, Flags]:
    """Selects terms and refits without the rest. Returns the estimates, and which parameters stay free.

    Only effects on the event and on the count can be dropped. The exits keep theirs.
    """
    structure = likelihood.structure
    free = likelihood.structure.free.copy()
    candidates = structure.effects[[0, *range(structure.causes, len(structure.rates))]].ravel()
    candidates = candidates[free[candidates]]
    if len(candidates):
        covariance = full.covariance[np.ix_(candidates, candidates)]
        free[candidates] = adaptive_lasso(parameters[candidates], covariance, len(likelihood.weights))
    return optimiser.maximise(likelihood, np.where(free | ~structure.free, parameters, 0), free, full.information), free


def adaptive_lasso(estimates: Floats, covariance: Floats, subjects: int) -> Flags:
    """Which terms to keep: of the sets on the LASSO path, the one with the least BIC after refitting.

    The loss of fit is the Wald statistic of the dropped terms. Given the sandwich covariance, that is still chi-squared
    for null terms under sampling weights, whereas the weighted likelihood ratio is not.
    """

    def bic(kept: Flags) -> float:
        lost = estimates[~kept]
        return float(lost @ np.linalg.solve(covariance[np.ix_(~kept, ~kept)], lost) + kept.sum() * np.log(subjects))

    # With each effect as a share of its own estimate, the weights 1 / |estimate| become 1.
    curvature = np.linalg.inv(covariance) * np.outer(estimates, estimates)
    return np.asarray(min(np.unique(lasso_path(curvature, _PENALTIES) != 0, axis=0), key=bic))


def lasso_path(curvature: Floats, penalties: Floats) -> Floats:
    """For each penalty, the s that minimises (s − 1)' curvature (s − 1) / 2 + penalty × Σ|s|, by coordinate descent."""
    size = len(curvature)
    path = np.empty((len(penalties), size))
    coordinate_descent(curvature, penalties, np.ones(size), np.zeros(size), path)
    return path


@Kernel
def coordinate_descent(curvature: Floats2, penalties: Floats1, share: Floats1, slope: Floats1, path: Floats2) -> None:
    size = len(share)
    for row in range(len(penalties)):
        penalty = penalties[row]
        for _ in range(2000):
            largest = 0.0
            for at in range(size):
                pull = curvature[at, at] * share[at] - slope[at]
                shrunk = np.sign(pull) * (abs(pull) - penalty) / curvature[at, at] if abs(pull) > penalty else 0.0
                change, share[at] = shrunk - share[at], shrunk
                if change:
                    for other in range(size):
                        slope[other] += change * curvature[at, other]
                largest = max(largest, change * change * curvature[at, at])
            if largest < 1e-14:
                break
        for at in range(size):
            path[row, at] = share[at]
