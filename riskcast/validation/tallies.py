"""Sums from which a backtest's measures and their confidence intervals follow.

A subject is in many trials, so its errors are not independent. Each subject belongs to one of a fixed number of
clusters, and each measure is a ratio of sums over clusters. The sums of different trials add, whatever their size.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, stdtrit

from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.validation.metrics import IpcwOutcomes, auc_influence

CLUSTERS = 100
# Not a seed that a user can give, so that clusters are independent of folds.
_CLUSTERING = 2**53 + 1
_FEWEST_CLUSTERS_WITH_EVENTS = 5
# The calibration slope's score equation is summed at these slopes, from about −7 to 9 and closest together near 1.
_SLOPES = 1 + np.sinh(np.linspace(-3.5, 3.5, 29)) / 2
_SMALLEST_PROBABILITY = 1e-12

Limits = tuple[float, float] | tuple[None, None]
StoredArray = Annotated[Floats, PlainValidator(np.array), PlainSerializer(np.ndarray.tolist, return_type=list)]


class Measure(NamedTuple):
    estimate: float
    influence: Floats
    """By cluster: its share of the estimate's error."""

    @classmethod
    def ratio(cls, numerator: Floats, denominator: Floats) -> Self | None:
        if not (total := denominator.sum()):
            return None
        estimate = float(numerator.sum() / total)
        return cls(estimate, (numerator - estimate * denominator) / total)


@dataclass(frozen=True)
class Tally:
    """Of one horizon, over any number of trials, for a segment or else for all subjects."""

    horizon: int
    segment: str | None
    sums: dict[str, StoredArray]
    """Each has a last axis of clusters."""

    @classmethod
    def of(cls, horizon: int, segment: str | None, probability: Floats, outcomes: IpcwOutcomes, cluster: Ints) -> Self:
        happened, weight = outcomes.happened, outcomes.weight
        by_subject: dict[str, Floats | Flags] = {
            "subjects": np.ones(len(weight)),
            "weight": weight,
            "events": happened,
            "predicted": probability,
            "observed": weight * happened,
            "brier": weight * (happened - probability) ** 2,
            "auc": np.zeros(len(weight)),
            "ranked_events": np.zeros(len(weight)),
        }
        if (auc := outcomes.auc(probability)) is not None:
            by_subject["auc"] = auc * happened + happened.sum() * auc_influence(probability, happened, weight)
            by_subject["ranked_events"] = happened
        sums = {name: _by_cluster(values, cluster) for name, values in by_subject.items()}
        if segment is None:
            sums["slope_scores"] = _slope_scores(probability, outcomes, cluster)
        return cls(horizon, segment, sums)

    def total(self, name: str) -> float:
        return float(self.sums[name].sum())

    @property
    def auc(self) -> Measure | None:
        """The trials' mean, weighted by their events."""
        return Measure.ratio(self.sums["auc"], self.sums["ranked_events"])

    @property
    def brier(self) -> Measure | None:
        return Measure.ratio(self.sums["brier"], self.sums["weight"])

    @property
    def observed(self) -> Measure | None:
        return Measure.ratio(self.sums["observed"], self.sums["weight"])

    @property
    def slope(self) -> Measure | None:
        """The root of the score equation, which falls as the slope rises. None if it has none in range."""
        scores = self.sums["slope_scores"]
        if not scores[0].sum() > 1e-6 > -1e-6 > scores[-1].sum():
            return None
        total = CubicSpline(_SLOPES, scores.sum(axis=1))
        estimate = float(brentq(total, _SLOPES[0], _SLOPES[-1]))
        return Measure(estimate, CubicSpline(_SLOPES, scores)(estimate) / -total(estimate, 1))

    def limits(self, measure: Measure | None, level: float) -> Limits:
        """Nearly all the error comes from the clusters with events, so they give the degrees of freedom."""
        count = np.count_nonzero(self.sums["events"])
        if measure is None or count < _FEWEST_CLUSTERS_WITH_EVENTS:
            return None, None
        error = np.sqrt((measure.influence**2).sum() * count / (count - 1))
        margin = float(stdtrit(count - 1, (1 + level) / 2) * error)
        return measure.estimate - margin, measure.estimate + margin

    def share_limits(self, measure: Measure | None, level: float) -> Limits:
        """For a measure from 0 to 1: symmetric in its log odds."""
        if measure is None or not 1e-12 < (share := measure.estimate) < 1 - 1e-12:
            return None, None
        lower, upper = self.limits(Measure(logit(share), measure.influence / (share * (1 - share))), level)
        if lower is None or upper is None:
            return None, None
        return float(expit(lower)), float(expit(upper))


def clusters_of(book: SurvivalData) -> Ints:
    return (book.hashed_uniforms(_CLUSTERING) * CLUSTERS).astype(np.int64)


def pooled(tallies: Iterable[Tally]) -> list[Tally]:
    """One for each horizon and segment. As in a portfolio, the case of a segment's name is ignored."""
    found: dict[tuple[int, str | None], Tally] = {}
    for tally in tallies:
        key = tally.horizon, tally.segment and tally.segment.casefold()
        if earlier := found.get(key):
            found[key] = replace(earlier, sums={name: each + tally.sums[name] for name, each in earlier.sums.items()})
        else:
            found[key] = tally
    return list(found.values())


def named(name: str, limits: Limits) -> dict[str, float | None]:
    return {f"{name}_lower": limits[0], f"{name}_upper": limits[1]}


def slope_p_value(probability: Floats, outcomes: IpcwOutcomes, fitted_events: float) -> float | None:
    """Two-sided, by the score test of a calibration slope of 1 in one trial. None with no events, or only events.

    The residuals understate the variance where events are few, and the model where a very safe subject has one. A
    sound fit's own slope is in error too, by about as much as one measured on its `fitted_events`.
    """
    weight, happened = outcomes.weight, outcomes.happened
    if not happened.any() or not weight[~happened].any():
        return None
    log_odds = logit(np.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY))
    fitted = _matching(log_odds, weight, outcomes.observed)
    spread = fitted * (1 - fitted)
    leverage = weight * (log_odds - np.average(log_odds, weights=weight * spread + 1e-300))
    scores = leverage * (happened - fitted)
    variance = max(scores @ scores, leverage**2 @ spread) * (1 + happened.sum() / fitted_events)
    return float(2 * ndtr(-abs(scores.sum()) / np.sqrt(variance))) if variance > _SMALLEST_PROBABILITY else None


def _by_cluster(values: Floats | Flags, cluster: Ints) -> Floats:
    return np.bincount(cluster, values, CLUSTERS).astype(np.float64)


def _slope_scores(probability: Floats, outcomes: IpcwOutcomes, cluster: Ints) -> Floats:
    """By slope and cluster: the score of a logistic regression of the outcome on the predicted log odds, with this
    trial's own intercept profiled out."""
    # Rounding leaves a few hundred distinct values, however many subjects there are.
    bounded = np.clip(probability, _SMALLEST_PROBABILITY, 1 - _SMALLEST_PROBABILITY)
    log_odds, at = np.unique(logit(bounded).round(2), return_inverse=True)
    weights, events = np.bincount(at, outcomes.weight).astype(np.float64), outcomes.observed
    scores = np.zeros((len(_SLOPES), CLUSTERS))
    if np.count_nonzero(weights) < 2 or not outcomes.weight[~outcomes.happened].any() or not events:
        return scores
    for row, slope in enumerate(_SLOPES):
        fitted = _matching(slope * log_odds, weights, events)
        centred = log_odds - np.average(log_odds, weights=weights * fitted * (1 - fitted) + 1e-300)
        scores[row] = _by_cluster(outcomes.weight * (outcomes.happened - fitted[at]) * centred[at], cluster)
    return scores


def _matching(log_odds: Floats, weights: Floats, events: float) -> Floats:
    """The probabilities, once the log odds are shifted so as to expect these events."""
    mean = logit(events / weights.sum())
    bracket = mean - log_odds.max() - 1, mean - log_odds.min() + 1
    shift = brentq(lambda shift: weights @ expit(log_odds + shift) - events, *bracket, xtol=1e-9)
    return np.asarray(expit(log_odds + shift))
