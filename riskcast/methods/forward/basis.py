"""Whitened terms. The fit works in them, so that it does not feel units, offsets or collinearity."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from riskcast.numerics.arrays import Flags, Floats
from riskcast.terms.moments import Moments

PRIOR_SD = 2.5
# Far enough that every probability has saturated, and near enough that variances stay finite.
_FARTHEST = 1e12


@dataclass(frozen=True)
class Basis:
    mean: Floats
    whitener: Floats

    @classmethod
    def of(cls, moments: Moments) -> Self:
        spread = moments.spread
        correlation = moments.covariance / spread / spread[:, None]
        # Terms of different causes may determine each other. Any invertible whitener gives the same estimates.
        correlation += np.diag(~moments.informative())
        return cls(moments.mean, np.linalg.inv(np.linalg.cholesky(correlation)) / spread)

    def span(self, used: Flags) -> Floats:
        """Orthonormal columns that span the coefficients under which only these terms act, the intercept first."""
        if used.all():
            return np.eye(len(used) + 1)
        directions = solve_triangular(self.whitener, np.eye(len(used)), lower=True)[used].T
        span = np.pad(np.linalg.qr(directions)[0], (1, 0))
        span[0, 0] = 1
        return span

    def design(self, values: Floats) -> Floats:
        """Terms by rows, whitened, under a row of ones."""
        design = np.ones((len(self.mean) + 1, values.shape[1]))
        np.matmul(self.whitener, values - self.mean[:, None], out=design[1:])
        return np.clip(design, -_FARTHEST, _FARTHEST, out=design)

    def to_user_units(self) -> Floats:
        """The matrix that turns fitted coefficients into those of the terms as the user knows them."""
        matrix = np.eye(len(self.mean) + 1)
        matrix[1:, 1:] = self.whitener.T
        matrix[0, 1:] = -self.whitener @ self.mean
        return matrix

    def prior_precision(self, moments: Moments) -> Floats:
        """N(0, 2.5²) on the continuous terms once whitened, and on the step of each two-valued term."""
        continuous = ~moments.two_valued
        steps = np.where(moments.two_valued, moments.high - moments.low, 0)
        by_term = moments.typical_covariance * np.outer(continuous, continuous) + np.diag(steps**2)
        whitened: Floats = self.whitener @ by_term @ self.whitener.T / PRIOR_SD**2
        return np.pad(whitened, (1, 0))
