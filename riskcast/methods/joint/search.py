"""A few long strides and then L-BFGS, in coordinates in which a unit is about one standard error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from riskcast.errors import FitError, list_some
from riskcast.methods.joint.likelihood import Likelihood
from riskcast.methods.joint.prior import Prior
from riskcast.numerics.arrays import Flags, Floats, matrix_function

MOST_ROUNDS = 40
_STEPS_IN_A_ROUND = 15
# Two strides should cut the squared distance from the maximum to this share.
_CLOSING = 0.5
_ABSURD, _LONGEST_MOVE = 1e3, 10


@dataclass(frozen=True)
class Optimum:
    likelihood: Likelihood
    draws: int
    parameters: Floats
    information: Floats
    covariance: Floats


@dataclass(frozen=True)
class Search:
    prior: Prior
    tick: Callable[[], None]
    """Called at each evaluation."""

    def maximise(
        self,
        likelihood: Likelihood,
        start: Floats,
        free: Flags,
        information: Floats | None = None,
        tolerance: float = 1e-3,
    ) -> Floats:
        """Each round takes its scale from the outer products of the scores, or at first from `information`."""
        parameters, slope = start, np.zeros(free.sum())
        for round_ in range(MOST_ROUNDS):
            if information is None:
                parameters, information = self._stride(likelihood, parameters, free, tolerance)
            if (root := self._root(information, free)) is None:
                break
            parameters, slope = self._round(
                likelihood, parameters, free, root, tolerance, _STEPS_IN_A_ROUND * (1 + round_)
            )
            if np.abs(slope).max() <= tolerance:
                return parameters
            information = None
        restless = np.flatnonzero(free)[np.argsort(-np.abs(slope))[:3]]
        names = list_some((likelihood.structure.labels[at] for at in restless), len(restless))
        detail = (
            f"The fit did not converge; {names} were still moving. Look for extreme values, or use fewer covariates "
            "or baseline pieces."
        )
        raise FitError("not_converged", detail)

    def _root(self, information: Floats, free: Flags) -> Floats | None:
        """Turns a step in standard errors into one in the free parameters."""
        scale = (information + np.diag(self.prior.nominal))[np.ix_(free, free)]
        if not np.isfinite(scale).all():
            return None
        return matrix_function(scale, lambda values: np.maximum(values, self.prior.nominal.min()) ** -0.5)

    def _stride(self, likelihood: Likelihood, start: Floats, free: Flags, tolerance: float) -> tuple[Floats, Floats]:
        """Newton steps with the scores' outer products for the curvature, while they close in quickly; and those
        products at the end. On a large book the start is very many standard errors out, which L-BFGS crosses slowly."""
        parameters, found, distances = start, likelihood(start, products=True), [np.inf, np.inf]
        while (root := self._root(found.products, free)) is not None:
            self.tick()
            slope = root @ (found.gradient + self.prior.gradient(parameters))[free]
            distances.append(float(slope @ slope))
            trial = parameters.copy()
            trial[free] += root @ slope
            closing_in = np.abs(slope).max() > tolerance and distances[-1] < _CLOSING * distances[-3]
            if not (closing_in and np.abs(trial - start).max() <= _LONGEST_MOVE):
                break
            tried = likelihood(trial, products=True)
            gain = tried.value - found.value + self.prior.log_density(trial) - self.prior.log_density(parameters)
            if not (gain > 0 and np.isfinite(tried.products).all()):
                break
            parameters, found = trial, tried
        return parameters, found.products

    def _round(
        self, likelihood: Likelihood, start: Floats, free: Flags, root: Floats, tolerance: float, steps: int
    ) -> tuple[Floats, Floats]:
        from scipy.optimize import minimize  # Slow to import.

        values: list[float] = []

        def moved(step: Floats) -> Floats:
            parameters = start.copy()
            parameters[free] += root @ step
            return parameters

        def loss(step: Floats) -> tuple[float, Floats]:
            self.tick()
            parameters = moved(step)
            # Far out, a path's likelihood is flat enough to strand the search.
            if np.abs(parameters - start).max() > _LONGEST_MOVE and values:
                return _ABSURD, step
            found = likelihood(parameters)
            values.append(found.value + self.prior.log_density(parameters))
            worse, slope = values[0] - values[-1], (found.gradient + self.prior.gradient(parameters))[free]
            if not (np.isfinite(worse) and np.isfinite(slope).all()):
                return _ABSURD, step
            # A trial point can be worse by 1e100, which would leave the line search nothing to interpolate.
            return (np.log1p(worse), -root @ slope / (1 + worse)) if worse > 0 else (worse, -root @ slope)

        options = {"maxiter": steps, "maxcor": 50, "gtol": tolerance, "ftol": 0}
        result = minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
        return moved(result.x), result.jac if result.fun < _ABSURD else np.full(len(root), np.inf)
