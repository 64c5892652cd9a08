"""Adaptive LASSO, tuned by BIC, on the likelihood's quadratic approximation at its maximum."""

import numpy as np

from riskcast.methods.joint.likelihood import Likelihood
from riskcast.methods.joint.search import Optimum, Search
from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.kernels import Floats1, Floats2, Kernel

_PENALTIES = np.geomspace(1e-2, 1e4, 240)


def refit_selected(likelihood: Likelihood, search: Search, parameters: Floats, full: Optimum) -> tuple[Floats, Flags]:
    """New parameters, and which stay free. The effects on the event and on the count may go; the exits keep theirs."""
    structure, free = likelihood.structure, likelihood.structure.free.copy()
    candidates = structure.effects[[0, *range(structure.causes, len(structure.rates))]].ravel()
    if len(candidates := candidates[free[candidates]]):
        covariance = full.covariance[np.ix_(candidates, candidates)]
        free[candidates] = adaptive_lasso(parameters[candidates], covariance, len(likelihood.weights))
    return search.maximise(likelihood, np.where(free | ~structure.free, parameters, 0), free, full.information), free


def adaptive_lasso(estimates: Floats, covariance: Floats, subjects: int) -> Flags:
    """Of the sets of terms on the path, the one of least BIC once its terms are refitted.

    The loss of fit is the Wald statistic of the terms dropped. Unlike a weighted likelihood's fall, that is still
    chi-squared for null terms under sampling weights, given the sandwich covariance.
    """

    def bic(kept: Flags) -> float:
        lost = estimates[~kept]
        return float(lost @ np.linalg.solve(covariance[np.ix_(~kept, ~kept)], lost) + kept.sum() * np.log(subjects))

    # With each effect as a share of its own estimate, the weights 1 / |estimate| become 1.
    curvature = np.linalg.inv(covariance) * np.outer(estimates, estimates)
    return np.asarray(min(np.unique(lasso_path(curvature, _PENALTIES) != 0, axis=0), key=bic))


def lasso_path(curvature: Floats, penalties: Floats) -> Floats:
    """For each penalty, the s that minimises (s − 1)' curvature (s − 1) / 2 + penalty × Σ|s|, by coordinate descent."""
    path = np.empty((len(penalties), size := len(curvature)))
    descend(curvature, penalties, np.ones(size), np.zeros(size), path)
    return path


@Kernel
def descend(curvature: Floats2, penalties: Floats1, share: Floats1, slope: Floats1, path: Floats2) -> None:
    size = len(share)
    for row in range(len(penalties)):
        penalty = penalties[row]
        for _ in range(2000):
            largest = 0.0
            for at in range(size):
                pull = curvature[at, at] * share[at] - slope[at]
                shrunk = np.sign(pull) * (abs(pull) - penalty) / curvature[at, at] if abs(pull) > penalty else 0.0
                change, share[at] = shrunk - share[at], shrunk
                for other in range(size if change else 0):
                    slope[other] += change * curvature[at, other]
                largest = max(largest, change * change * curvature[at, at])
            if largest < 1e-14:
                break
        for at in range(size):
            path[row, at] = share[at]
