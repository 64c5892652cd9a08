"""Maximises the penalised likelihood by a few BHHH steps and then L-BFGS.

Both work in coordinates in which one unit is about one standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from riskcast.errors import FitError, list_some
from riskcast.methods.joint.likelihood import ConditionalLikelihood
from riskcast.methods.joint.prior import Prior
from riskcast.numerics.arrays import Flags, Floats, matrix_function

MOST_ROUNDS = 40
_STEPS_IN_A_ROUND = 15
# BHHH goes on while every two steps cut the squared distance from the maximum to this share.
_CONTRACTION = 0.5
_REJECTED_LOSS, _LONGEST_MOVE = 1e3, 10


@dataclass(frozen=True)
class JointOptimum:
    """The fit with every term, from which selection and the bootstrap start."""

    likelihood: ConditionalLikelihood
    draws: int
    parameters: Floats
    information: Floats
    covariance: Floats


@dataclass(frozen=True)
class JointOptimiser:
    prior: Prior
    tick: Callable[[], None]
    """Called at each evaluation."""

    def maximise(
        self,
        likelihood: ConditionalLikelihood,
        start: Floats,
        free: Flags,
        information: Floats | None = None,
        tolerance: float = 1e-3,
    ) -> Floats:
        """Moves the `free` parameters until they are within `tolerance` standard errors of the maximum.

        Each round takes its scale from the outer products of the scores. The first uses `information`, if given.
        """
        parameters, slope = start, np.zeros(free.sum())
        for round_ in range(MOST_ROUNDS):
            if information is None:
                parameters, information = self._bhhh(likelihood, parameters, free, tolerance)
            if (root := self._root(information, free)) is None:
                break
            parameters, slope = self._lbfgs(
                likelihood, parameters, free, root, tolerance, _STEPS_IN_A_ROUND * (1 + round_)
            )
            if np.abs(slope).max() <= tolerance:
                return parameters
            information = None
        unconverged = np.flatnonzero(free)[np.argsort(-np.abs(slope))[:3]]
        names = list_some((likelihood.structure.labels[at] for at in unconverged), len(unconverged))
        detail = (
            f"The fit did not converge; {names} were still moving. Look for extreme values, or use fewer covariates "
            "or baseline pieces."
        )
        raise FitError("not_converged", detail)

    def _root(self, information: Floats, free: Flags) -> Floats | None:
        """The inverse square root of the information, which turns standard errors into a step in the parameters."""
        scale = (information + np.diag(self.prior.nominal))[np.ix_(free, free)]
        if not np.isfinite(scale).all():
            return None
        return matrix_function(scale, lambda values: np.maximum(values, self.prior.nominal.min()) ** -0.5)

    def _bhhh(
        self, likelihood: ConditionalLikelihood, start: Floats, free: Flags, tolerance: float
    ) -> tuple[Floats, Floats]:
        """Newton steps with the scores' outer products as the curvature, for as long as they converge quickly.

        Returns the parameters and the last products. With many subjects the start is very many standard errors from the
        maximum, a distance that L-BFGS covers slowly.
        """
        parameters = start
        found = likelihood(start, products=True)
        distances = [np.inf, np.inf]
        while (root := self._root(found.products, free)) is not None:
            self.tick()
            slope = root @ (found.gradient + self.prior.gradient(parameters))[free]
            distances.append(float(slope @ slope))
            trial = parameters.copy()
            trial[free] += root @ slope
            converging = np.abs(slope).max() > tolerance and distances[-1] < _CONTRACTION * distances[-3]
            if not (converging and np.abs(trial - start).max() <= _LONGEST_MOVE):
                break
            tried = likelihood(trial, products=True)
            gain = tried.value - found.value + self.prior.log_density(trial) - self.prior.log_density(parameters)
            if not (gain > 0 and np.isfinite(tried.products).all()):
                break
            parameters, found = trial, tried
        return parameters, found.products

    def _lbfgs(
        self, likelihood: ConditionalLikelihood, start: Floats, free: Flags, root: Floats, tolerance: float, steps: int
    ) -> tuple[Floats, Floats]:
        """Up to `steps` iterations of L-BFGS. Returns the parameters, and the gradient there in standard errors."""
        from scipy.optimize import minimize  # Slow to import.

        values: list[float] = []

        def moved(step: Floats) -> Floats:
            parameters = start.copy()
            parameters[free] += root @ step
            return parameters

        def loss(step: Floats) -> tuple[float, Floats]:
            self.tick()
            parameters = moved(step)
            # Far from the start, a path's likelihood is so flat that the optimiser would stall there.
            if np.abs(parameters - start).max() > _LONGEST_MOVE and values:
                return _REJECTED_LOSS, step
            found = likelihood(parameters)
            values.append(found.value + self.prior.log_density(parameters))
            worse = values[0] - values[-1]
            slope = (found.gradient + self.prior.gradient(parameters))[free]
            if not (np.isfinite(worse) and np.isfinite(slope).all()):
                return _REJECTED_LOSS, step
            # A trial point can be worse by 1e100, which would leave the line search nothing to interpolate.
            return (np.log1p(worse), -root @ slope / (1 + worse)) if worse > 0 else (worse, -root @ slope)

        options = {"maxiter": steps, "maxcor": 50, "gtol": tolerance, "ftol": 0}
        result = minimize(loss, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options)
        return moved(result.x), result.jac if result.fun < _REJECTED_LOSS else np.full(len(root), np.inf)
