"""Normal priors on the coefficients, of sizes that the data choose.

A subject's outcome is counted from each of its landmarks, so the likelihood overstates what the data know. Each group
of coefficients therefore has a *dispersion*: the variance of its estimates, clustered by subject, over the variance
that the likelihood implies. Its penalty is that over its prior variance, which is found by the method of Fellner and
Schall. The groups of one kind borrow strength from each other, since each has only a few coefficients.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from riskcast.methods.forward.basis import PRIOR_SD
from riskcast.methods.forward.smooth.layout import Coefficient
from riskcast.numerics.arrays import Flags, Floats, Ints

# On the log rate, for a feature of one standard deviation. A kind's own size starts here, and this counts as one
# coefficient's worth of evidence on it.
_TYPICAL_SDS = {
    "fixed": PRIOR_SD,
    "line": 0.5,
    "level": 0.3,
    "rank": 0.2,
    "bend": 0.1,
    "pair": 0.03,
    "level by step": 0.2,
    "by step": 0.05,
    "bend by step": 0.03,
    "first ramp": 1.0,
    "timer ramp": 0.2,
    "by timer": 0.1,
    "by timer ramp": 0.03,
}
# How many coefficients' worth of evidence on a group its kind is.
_BORROWED = 2.0
_ROUNDS = 8


@dataclass(frozen=True)
class Priors:
    group: Ints
    """By coefficient."""
    kind: Ints
    """By group, like the fields below."""
    is_fixed: Flags
    variance: Floats
    dispersion: Floats

    @classmethod
    def of(cls, coefficients: list[Coefficient], dispersion: float) -> Self:
        groups = list(dict.fromkeys((each.kind, each.owner) for each in coefficients))
        group = np.array([groups.index((each.kind, each.owner)) for each in coefficients])
        kind = np.array([list(_TYPICAL_SDS).index(name) for name, _ in groups])
        return cls(group, kind, kind == 0, _typical()[kind], np.full(len(groups), dispersion))

    @property
    def penalties(self) -> Floats:
        """By coefficient."""
        return (self.dispersion / self.variance)[self.group]

    @property
    def spreads(self) -> Floats:
        """By coefficient: the variance of its penalty times its true value, which is its bias's share of the scores."""
        return (self.dispersion**2 / self.variance)[self.group]

    def tuned(self, information: Floats, evidence: Floats, scores: Floats) -> Self:
        """Near the estimates, the log-likelihood is evidence · θ − θ' information θ / 2. `scores` are by cluster."""
        inverse = _inverse(information + np.diag(self.penalties))
        clustered = ((scores @ inverse) ** 2).sum(axis=0)
        implied = np.maximum(np.diag(inverse) - inverse**2 @ self.penalties, 1e-12)
        ratio = np.bincount(self.group, clustered) / np.bincount(self.group, implied)
        # A group with few outcomes shows too little variance, so none is taken to be far below the usual.
        priors = replace(self, dispersion=np.maximum(ratio, np.median(ratio) / 4).clip(0.25, 1e4))
        for _ in range(_ROUNDS):
            inverse = _inverse(information + np.diag(priors.penalties))
            priors = priors._updated(inverse @ evidence, 1 - np.diag(inverse) * priors.penalties)
        return priors

    def _updated(self, estimates: Floats, freedom: Floats) -> Self:
        squares, freedom = np.array([np.bincount(self.group, each) for each in (estimates**2, freedom.clip(0))])
        kinds = len(_TYPICAL_SDS)
        typical = (np.bincount(self.kind, squares, kinds) + _typical()) / (np.bincount(self.kind, freedom, kinds) + 1)
        variance = (squares + _BORROWED * typical[self.kind]) / (freedom + _BORROWED)
        return replace(self, variance=np.where(self.is_fixed, self.variance, np.minimum(variance, PRIOR_SD**2)))


def _typical() -> Floats:
    return np.square(list(_TYPICAL_SDS.values()))


def _inverse(matrix: Floats) -> Floats:
    upper, _ = lapack.dpotri(cho_factor(matrix, check_finite=False)[0])
    return np.asarray(np.triu(upper) + np.triu(upper, 1).T)


def solve(matrix: Floats, right: Floats) -> Floats:
    return np.asarray(cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False))
