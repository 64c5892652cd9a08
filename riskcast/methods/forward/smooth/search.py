"""Newton's method for one cause, with its priors tuned along the way and any monotone effect held to its direction."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, solve_triangular

from riskcast.methods.forward.covariance import PRIOR_INFLATION, cycle_root
from riskcast.methods.forward.period_effects import FIRST_VARIANCE, choose_precision
from riskcast.methods.forward.smooth.penalties import Priors, solve
from riskcast.methods.forward.smooth.regression import Regression
from riskcast.numerics.arrays import Floats

_MOST_ITERATIONS, _HALVINGS, _TUNINGS = 100, 30, 2
_PAIRS_FOR_A_STEP = 15_000
# In squared standard errors from the optimum.
_ROUGH, _CLOSE = 5.0, 1e-3
_SLOW = 0.3
# Of the information's diagonal. Single precision leaves rounding of about this size where features repeat each other.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class CauseOptimum:
    """Of the coefficients, with the calendar effects integrated out."""

    point: Floats
    information: Floats
    """With the penalties."""
    scores: Floats
    """By cluster."""
    prior_products: Floats
    """What the priors' doubt adds to the scores' covariance."""
    iterations: int


class SmoothSearch:
    """`bins` calendar effects belong to each run of steps. `constraints` are as `Layout.constraints` gives them."""

    def __init__(
        self,
        regression: Regression,
        priors: Priors,
        bins: int,
        constraints: list[tuple[Floats, int]],
        tick: Callable[[], None],
    ) -> None:
        self._regression, self._priors, self._constraints, self._tick = regression, priors, constraints, tick
        self._runs = [slice(at, at + bins) for at in range(0, regression.effects, max(bins, 1))]
        self._effect_precision = np.eye(regression.effects) / FIRST_VARIANCE
        self.point, self.iterations = np.zeros(regression.size + regression.effects), 0

    def run(self) -> CauseOptimum | None:
        """None if it does not converge."""
        regression, size, information = self._regression, self._regression.size, None
        for _ in range(_TUNINGS):
            if not self._maximise(information, _ROUGH):
                return None
            _, slopes, curvatures = regression.terms(self.point)
            information, scores = self._information(curvatures), regression.scores(slopes)
            self._tune(information, regression.gradient(slopes) + information @ self.point, scores)
        assert information is not None
        if not self._maximise(information, _CLOSE):
            return None
        for rows, line in self._constraints:
            # The projection leaves rounding, and a promise must hold exactly.
            self.point[line] += rows[0, line] * max(1e-12 - (rows @ self.point[:size]).min(), 0)
        centres, own = self._profile(information)
        roots = [cycle_root(centres[run], self._effect_precision[run, run]) for run in self._runs]
        # Every run of steps feels the same shocks to the cycle.
        root = np.sum(roots, axis=0) if roots else np.zeros((size, 0))
        return CauseOptimum(
            point=self.point,
            information=own + np.diag(self._priors.penalties),
            scores=regression.scores(regression.terms(self.point)[1]) @ np.vstack([np.eye(size), -centres]),
            prior_products=PRIOR_INFLATION * np.diag(self._priors.spreads) + root @ root.T,
            iterations=self.iterations,
        )

    def _information(self, curvatures: Floats, most_pairs: int | None = None) -> Floats:
        information = self._regression.information(curvatures, most_pairs)
        return information + np.diag(_ROUNDING * np.diag(information))

    def _profile(self, information: Floats) -> tuple[Floats, Floats]:
        """How much of each feature each calendar effect absorbs, and the coefficients' information after that."""
        size = self._regression.size
        crossed = information[size:, :size]
        centres = np.asarray(np.linalg.solve(information[size:, size:] + self._effect_precision, crossed), np.float64)
        return centres, information[:size, :size] - crossed.T @ centres

    def _tune(self, information: Floats, evidence: Floats, scores: Floats) -> None:
        size = self._regression.size
        if self._runs:
            whole = information + self._precision()
            covariance = solve(whole, np.eye(len(whole))[:, size:])
            effects, chosen = covariance.T @ evidence, []
            for run in self._runs:
                posterior = np.linalg.inv(covariance[size:][run, run])
                chosen.append(choose_precision(posterior - self._effect_precision[run, run], posterior @ effects[run]))
            self._effect_precision = block_diag(*chosen)
        centres, own = self._profile(information)
        scores = scores[:, :size] - scores[:, size:] @ centres
        self._priors = self._priors.tuned(own, evidence[:size] - evidence[size:] @ centres, scores)

    def _precision(self) -> Floats:
        return np.asarray(block_diag(np.diag(self._priors.penalties), self._effect_precision))

    def _maximise(self, information: Floats | None, tolerance: float) -> bool:
        """A Hessian is kept for as long as it converges fast. Far from the optimum, a sample's will do."""
        regression, precision, last, factor = self._regression, self._precision(), np.inf, None
        value, slopes, curvatures = regression.terms(self.point)
        for iteration in range(_MOST_ITERATIONS):
            self._tick()
            self.iterations += 1
            if information is None:
                is_near = tolerance < _ROUGH or iteration > _MOST_ITERATIONS // 4
                information, factor = self._information(curvatures, None if is_near else _PAIRS_FOR_A_STEP), None
            if factor is None:
                factor = cho_factor(information + precision, check_finite=False)[0]
            gradient = regression.gradient(slopes) - precision @ self.point
            step = self._within_constraints(self.point + cho_solve((factor, False), gradient), factor) - self.point
            if (gain := float(gradient @ step)) < tolerance:
                self.point += step
                return True
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = self.point + length * step
                found = regression.terms(trial)
                penalty = (trial @ precision @ trial - self.point @ precision @ self.point) / 2
                if found[0] - value - penalty >= 0.1 * length * gain - 1e-7 * abs(value):
                    break
            else:
                return False
            self.point, (value, slopes, curvatures) = trial, found
            information, last = None if gain > _SLOW * last or length < 1 else information, gain
        return False

    def _within_constraints(self, target: Floats, factor: Floats) -> Floats:
        """The nearest allowed point, by the information's measure. Its multipliers solve a least-squares problem."""
        if not self._constraints:
            return target
        from scipy.optimize import nnls  # Slow to import.

        rows = np.pad(np.vstack([rows for rows, _ in self._constraints]), ((0, 0), (0, self._regression.effects)))
        if (rows @ target).min() >= 0:
            return target
        basis, triangle = np.linalg.qr(solve_triangular(factor, rows.T, trans="T"))
        multipliers = nnls(triangle, -basis.T @ (np.triu(factor) @ target), maxiter=50 * len(rows))[0]
        return np.asarray(target + solve_triangular(factor, basis @ (triangle @ multipliers)))
