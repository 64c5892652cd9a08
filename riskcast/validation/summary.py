"""A backtest's results at one horizon."""

from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.validation.metrics import interval_score, jeffreys_p_value
from riskcast.validation.tallies import Tally, named
from riskcast.validation.trials import Trial, TrialResult


@dataclass(frozen=True)
class RiskGroup:
    """A row of the calibration table: subjects of similar predicted risk.

    Attributes
    ----------
    group : int
        1 is the safest.
    subjects : int
        Those whose outcome is known.
    predicted, observed : float
        The share with the event, as predicted and as observed.
    p_value : float
        Jeffreys' test: near 0 if risk was understated, and near 1 if overstated.
    """

    group: int
    """1 is the safest."""
    subjects: int
    predicted: float
    observed: float
    p_value: float
    """Jeffreys' test: near 0 if risk was understated, and near 1 if overstated."""


@dataclass(frozen=True, kw_only=True)
class HorizonSummary:
    """Over the trials whose outcome is known. The baseline has no covariates, so its AUC is ½.

    Attributes
    ----------
    horizon, trials : int
        The horizon in periods, and how many trials are summarised.
    events : int
        The events in windows that do not overlap.
    auc : float or None
        The trials' mean AUC, weighted by their events. None if no trial has one.
    brier, baseline_brier : float
        The mean Brier score of the model and of the baseline, weighted by subjects. Lower is better.
    coverage, independent_coverage, baseline_coverage : float
        The share of the prediction intervals that held the count: the model's, the model's with the subjects taken as
        independent, and the baseline's.
    interval_score, independent_interval_score, baseline_interval_score : float
        The same intervals' mean width plus a penalty for each miss. Lower is better.
    calibration : list of RiskGroup
        Predicted beside observed risk, in windows that do not overlap.
    quantile_score, rule_quantile_score : float or None
        The mean quantile score of log(1 + count), of the model and of the last-window rule. Lower is better. Where the
        rule has any trials, these and the widths are over those trials alone.
    width, rule_width : float or None
        The median ratio of the interval's upper limit to its lower, each plus 1.
    rule_coverage : float or None
        The share of the rule's intervals that held the count.
    calibration_slope : float or None
        The slope of a logistic regression of the outcome on the predicted log odds, with an intercept for each trial.
        It should be 1, and is lower where the predictions are too far apart. None if the data do not settle it.
    auc_lower, auc_upper, brier_lower, brier_upper, calibration_slope_lower, calibration_slope_upper : float or None
        Confidence limits, clustered by subject. None where there are too few events.
    """

    horizon: int
    trials: int
    events: int
    """In windows that do not overlap, like `calibration`."""
    auc: float | None
    brier: float
    baseline_brier: float
    coverage: float
    interval_score: float
    independent_coverage: float
    independent_interval_score: float
    baseline_coverage: float
    baseline_interval_score: float
    calibration: list[RiskGroup]
    quantile_score: float | None = None
    width: float | None = None
    rule_quantile_score: float | None = None
    rule_width: float | None = None
    rule_coverage: float | None = None
    auc_lower: float | None = None
    auc_upper: float | None = None
    brier_lower: float | None = None
    brier_upper: float | None = None
    calibration_slope: float | None = None
    calibration_slope_lower: float | None = None
    calibration_slope_upper: float | None = None


def summarise(results: list[TrialResult], tally: Tally | None, level: float, clock: Clock) -> HorizonSummary:
    """`results` are of one horizon, with known outcomes, in order of fold and time."""
    trials = [each.trial for each in results]
    disjoint: list[TrialResult] = []
    for fold in (list(group) for _, group in groupby(results, lambda each: each.trial.fold)):
        disjoint += [fold[at] for at in without_overlap([each.time for each in fold], trials[0].horizon, clock)]

    def intervals(prefix: str) -> dict[str, float]:
        cases = [(getattr(each, f"{prefix}lower"), getattr(each, f"{prefix}upper"), each.observed) for each in trials]
        return {
            f"{prefix}coverage": float(
                np.mean([lower <= round(observed or 0) <= upper for lower, upper, observed in cases])
            ),
            f"{prefix}interval_score": float(
                np.mean([interval_score(*case[:2], case[2] or 0, level) for case in cases])
            ),
        }

    with_auc = [each for each in trials if each.auc is not None]
    sizes = [each.subjects for each in trials]
    return HorizonSummary(
        horizon=trials[0].horizon,
        trials=len(trials),
        events=sum(each.trial.events for each in disjoint),
        auc=_mean([each.auc for each in with_auc], [each.events for each in with_auc]) if with_auc else None,
        brier=_mean([each.brier for each in trials], sizes),
        baseline_brier=_mean([each.baseline_brier for each in trials], sizes),
        calibration=calibration_table(np.sum([each.groups for each in disjoint], axis=0).tolist()),
        **intervals("") | intervals("independent_") | intervals("baseline_") | _beside_rule(trials),
        # Parts that an earlier version made have no tallies, and the others alone would give the wrong limits.
        **_from_tally(tally, level) if tally and tally.total("subjects") == sum(sizes) else {},
    )


def calibration_table(groups: list[list[float]]) -> list[RiskGroup]:
    return [
        RiskGroup(
            at + 1, int(size), expected / size, observed / size, jeffreys_p_value(size, observed, expected / size)
        )
        for at, (size, expected, observed) in enumerate(groups)
        if size
    ]


def _from_tally(tally: Tally, level: float) -> dict[str, Any]:
    slope = tally.slope
    return {
        "calibration_slope": slope.estimate if slope else None,
        **named("calibration_slope", tally.limits(slope, level)),
        **named("auc", tally.share_limits(tally.auc, level)),
        **named("brier", tally.share_limits(tally.brier, level)),
    }


def _beside_rule(trials: list[Trial]) -> dict[str, float]:
    frame = pl.DataFrame(map(asdict, trials), infer_schema_length=None)
    with_rule, found = frame.drop_nulls("rule_lower"), dict[str, float]()
    for prefix in ("", "rule_") if with_rule.height else ("",):
        width = (pl.col(f"{prefix}upper") + 1) / (pl.col(f"{prefix}lower") + 1)
        measures = pl.col(f"{prefix}quantile_score").mean(), width.median().alias(f"{prefix}width")
        found |= (with_rule if with_rule.height else frame).select(measures).row(0, named=True)
    if with_rule.height:
        held = pl.col("observed").round().is_between(pl.col("rule_lower").round(), pl.col("rule_upper").round())
        found["rule_coverage"] = with_rule.select(held.mean()).item()
    return found


def without_overlap(times: list[float], horizon: int, clock: Clock) -> list[int]:
    """Of landmarks in order: the places of those whose windows count no event twice, from the first on."""
    kept = [0]
    for at, time in enumerate(times):
        if clock.align(clock.periods(np.array([times[kept[-1]]]), np.array([time])))[0] >= horizon:
            kept.append(at)
    return kept


def _mean(values: list[float | None], weights: list[int]) -> float:
    return float(np.average(np.array(values, dtype=np.float64), weights=weights))
