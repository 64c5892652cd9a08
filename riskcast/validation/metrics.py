"""Measures of a prediction of the event by a horizon, with exits competing and weights for censoring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import bdtrc, betainc

from riskcast.data.statuses import ACTIVE
from riskcast.numerics.arrays import Flags, Floats, Ints

# Below this probability of being uncensored, the weights are too large to trust.
_MIN_UNCENSORED = 0.25
_EPSILON = 1e-7
_MOST_HIDDEN_COUNTS = 200
SCORED_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


@dataclass(frozen=True)
class IpcwOutcomes:
    """Each subject's outcome by a horizon, with its inverse-probability-of-censoring weight (IPCW)."""

    happened: Flags
    weight: Floats
    """One over the probability of being uncensored until the outcome was known; 0 if censored before then."""

    @classmethod
    def by(cls, horizon: float, time: Floats, cause: Ints, sampling: Floats | None = None) -> Self | None:
        """Censoring is estimated by reverse Kaplan-Meier, with any sampling weights, and follows any outcome at the
        same time."""
        closed = cause != ACTIVE
        times, at = np.unique(time, return_inverse=True)
        censored = np.bincount(at, ~closed if sampling is None else sampling * ~closed)
        later = np.append(np.cumsum(np.bincount(at, sampling)[:0:-1])[::-1], 0)
        uncensored = np.append(1, np.cumprod(1 - censored / np.maximum(later + censored, 1e-300)))
        at_horizon = uncensored[np.searchsorted(times, horizon, side="right")]
        if at_horizon < _MIN_UNCENSORED:
            return None
        weight = np.where(time > horizon, 1 / at_horizon, closed / np.maximum(uncensored[at], _MIN_UNCENSORED))
        return cls((time <= horizon) & (cause == 0), weight)

    @classmethod
    def within(cls, horizon: int, time: Floats, cause: Ints, sampling: Floats | None = None) -> Self | None:
        """Like `by`, but a subject that is censored at the horizon itself counts as having survived it."""
        return cls.by(horizon, time + _EPSILON * (cause == ACTIVE), cause, sampling)

    @property
    def observed(self) -> float:
        """The count of events had nobody been censored: the subjects times the Aalen-Johansen estimate."""
        return float(self.weight @ self.happened)

    def brier(self, probability: Floats) -> float:
        return float(np.mean(self.weight * (self.happened - probability) ** 2))

    def auc(self, probability: Floats) -> float | None:
        return auc(probability, self.happened, self.weight)


def auc(score: Floats, is_case: Flags, weight: Floats | float = 1.0) -> float | None:
    """The chance that a case outranks a control, a tie counting half. None if there is no such pair."""
    _, rank = np.unique(score, return_inverse=True)
    cases = np.bincount(rank, weight * is_case)
    controls = np.bincount(rank, weight * ~is_case)
    pairs = cases.sum() * controls.sum()
    return float(cases @ (np.cumsum(controls) - controls / 2) / pairs) if pairs else None


def auc_influence(score: Floats, is_case: Flags, weight: Floats) -> Floats:
    """Each subject's share of the AUC's error, from DeLong's placements. There must be cases and controls."""
    _, rank = np.unique(score, return_inverse=True)
    cases, controls = weight * is_case / (weight @ is_case), weight * ~is_case / (weight @ ~is_case)
    cases_at, controls_at = np.bincount(rank, cases), np.bincount(rank, controls)
    controls_below = (np.cumsum(controls_at) - controls_at / 2)[rank]
    cases_above = 1 - (np.cumsum(cases_at) - cases_at / 2)[rank]
    estimate = cases @ controls_below
    return np.asarray(cases * (controls_below - estimate) + controls * (cases_above - estimate))


def auc_shortfall(probability: Floats, outcomes: IpcwOutcomes) -> tuple[float, float] | tuple[None, None]:
    """The AUC to expect if the probabilities are right, and the chance of one as low as that seen.

    With few events an AUC has a long lower tail, so it is taken as a beta variable with its mean and variance.
    """
    if (found := outcomes.auc(probability)) is None or not 0 < probability.mean() < 1:
        return None, None
    _, rank = np.unique(probability, return_inverse=True)
    cases, controls = (np.bincount(rank, each) / each.sum() for each in (probability, 1 - probability))
    controls_below, cases_above = np.cumsum(controls) - controls / 2, 1 - np.cumsum(cases) + cases / 2
    mean, variance = float(cases @ controls_below), 0.0
    for shares, placements, own in (
        (cases, controls_below, outcomes.happened),
        (controls, cases_above, ~outcomes.happened),
    ):
        weight = outcomes.weight[own]
        variance += shares @ (placements - mean) ** 2 * (weight @ weight) / weight.sum() ** 2
    if variance < _EPSILON**2:
        return mean, 1.0
    size = max(mean * (1 - mean) / variance - 1, _EPSILON)
    return mean, float(betainc(mean * size, (1 - mean) * size, min(found, 1)))


def count_p_value(beyond: Callable[[Floats], Floats], outcomes: IpcwOutcomes) -> float:
    """Two-sided, of the events seen. `beyond` gives the forecast's chance of more than each count, uncensored.

    Each event is seen with the same chance, so the number hidden before the k-th that is seen is negative binomial.
    """
    events = int(outcomes.happened.sum())
    seen = min(events / outcomes.observed if events else float(np.mean(outcomes.weight > 0)), 1)

    def at_least(count: int) -> float:
        if count == 0:
            return 1.0
        farthest = (count * (1 - seen) + 12 * np.sqrt((count + 4) * (1 - seen))) / seen
        hidden = np.unique(np.linspace(0, farthest, _MOST_HIDDEN_COUNTS).round())
        chances = np.diff(betainc(count, hidden + 1, seen), prepend=0)
        middles = np.ceil((hidden + np.append(0, hidden[:-1])) / 2)
        return float(chances @ beyond(count - 1 + middles))

    return float(np.clip(2 * min(at_least(events), 1 - at_least(events + 1)), 0, 1))


def binomial_p_value(probability: Floats, outcomes: IpcwOutcomes) -> float:
    """As `count_p_value`, if the subjects were independent and their mean probability exactly right."""
    size, mean = len(probability), probability.mean()
    return count_p_value(lambda counts: bdtrc(np.minimum(counts, size), size, mean), outcomes)


def jeffreys_p_value(subjects: float, events: float, probability: float) -> float:
    """The posterior chance, from Jeffreys' prior, that the true rate is at most `probability`."""
    return float(betainc(events + 0.5, max(subjects - events, 0) + 0.5, min(probability, 1)))


def interval_score(lower: float, upper: float, observed: float, level: float) -> float:
    """The interval's width, plus a penalty if it misses. Lower is better."""
    return upper - lower + 2 / (1 - level) * (max(lower - observed, 0) + max(observed - upper, 0))


def quantile_score(quantiles: Floats, observed: float) -> float:
    """Twice the mean pinball loss of log(1 + count) at `SCORED_LEVELS`. Lower is better.

    On the log scale a forecast that is out by half counts the same in a calm year as in a crisis.
    """
    miss, levels = np.log1p(observed) - np.log1p(quantiles), np.array(SCORED_LEVELS)
    return float(2 * np.maximum(levels * miss, (levels - 1) * miss).mean())
