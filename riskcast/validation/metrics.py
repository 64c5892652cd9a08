"""Measures of a prediction of the event by a horizon, with exits competing and weights for censoring."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.outcomes import ACTIVE
from riskcast.numerics.arrays import Flags, Floats, Ints

# Below this chance of still being in sight, too few subjects would speak for too many.
_LEAST_IN_SIGHT = 0.25
_MOMENT = 1e-7


@dataclass(frozen=True)
class IpcwOutcomes:
    """By subject."""

    happened: Flags
    weight: Floats
    """One over the chance of staying in sight for as long as it took to know; 0 if it never was known."""

    @classmethod
    def by(cls, horizon: float, wait: Floats, cause: Ints) -> Self | None:
        """Censoring is estimated by reverse Kaplan-Meier, and follows any outcome at the same time."""
        closed, (times, at) = cause != ACTIVE, np.unique(wait, return_inverse=True)
        lost = np.bincount(at, ~closed)
        later = len(wait) - np.cumsum(np.bincount(at))
        in_sight = np.append(1, np.cumprod(1 - lost / np.maximum(later + lost, 1)))
        at_horizon = in_sight[np.searchsorted(times, horizon, side="right")]
        if at_horizon < _LEAST_IN_SIGHT:
            return None
        weight = np.where(wait > horizon, 1 / at_horizon, closed / np.maximum(in_sight[at], _LEAST_IN_SIGHT))
        return cls((wait <= horizon) & (cause == 0), weight)

    @classmethod
    def within(cls, horizon: int, wait: Floats, cause: Ints) -> Self | None:
        """A subject last seen active at the horizon itself has got through it."""
        return cls.by(horizon, wait + _MOMENT * (cause == ACTIVE), cause)

    @property
    def observed(self) -> float:
        """The count of events had nobody been censored: the subjects times the Aalen-Johansen estimate."""
        return float(self.weight @ self.happened)

    def brier(self, probability: Floats) -> float:
        return float(np.mean(self.weight * (self.happened - probability) ** 2))

    def auc(self, probability: Floats) -> float | None:
        """The chance that a subject with the event outranks one without, a tie counting half."""
        _, rank = np.unique(probability, return_inverse=True)
        cases, controls = (np.bincount(rank, self.weight * flags) for flags in (self.happened, ~self.happened))
        pairs = cases.sum() * controls.sum()
        return float(cases @ (np.cumsum(controls) - controls / 2) / pairs) if pairs else None


def interval_score(lower: float, upper: float, observed: float, level: float) -> float:
    """The width, and a charge for a miss. Lower is better."""
    return upper - lower + 2 / (1 - level) * (max(lower - observed, 0) + max(observed - upper, 0))
