"""A backtest's report."""

from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
import polars as pl
from scipy.special import betainc

from riskcast.data.clock import Clock
from riskcast.errors import Notice
from riskcast.validation.metrics import interval_score
from riskcast.validation.trials import Trial, TrialResult


@dataclass(frozen=True)
class RiskGroup:
    group: int
    """1 is the safest."""
    subjects: int
    predicted: float
    observed: float
    p_value: float
    """Jeffreys' test: near 0 if risk was understated, and near 1 if overstated."""


@dataclass(frozen=True, kw_only=True)
class HorizonSummary:
    """Over the trials whose outcome is known. The baseline has no covariates, so its AUC is ½."""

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


@dataclass(frozen=True)
class Backtest:
    design: Literal["rolling", "held_out"]
    level: float
    horizons: list[HorizonSummary]
    trials: list[Trial]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """A row for each horizon."""
        return pl.DataFrame([vars(each) | {"calibration": None} for each in self.horizons]).drop(
            "calibration", strict=False
        )

    def trials_frame(self) -> pl.DataFrame:
        return pl.DataFrame(map(asdict, self.trials), infer_schema_length=None)


def summarise(judged: list[TrialResult], level: float, clock: Clock) -> HorizonSummary:
    """`judged` are of one horizon, with known outcomes, in order of fold and time."""
    trials = [each.trial for each in judged]
    apart = _without_overlap(judged, clock)

    def intervals(prefix: str) -> dict[str, float]:
        cases = [(getattr(each, f"{prefix}lower"), getattr(each, f"{prefix}upper"), each.observed) for each in trials]
        return {
            f"{prefix}coverage": float(np.mean([lower <= round(seen or 0) <= upper for lower, upper, seen in cases])),
            f"{prefix}interval_score": float(
                np.mean([interval_score(*case[:2], case[2] or 0, level) for case in cases])
            ),
        }

    ranked, sizes = [each for each in trials if each.auc is not None], [each.subjects for each in trials]
    return HorizonSummary(
        horizon=trials[0].horizon,
        trials=len(trials),
        events=sum(each.trial.events for each in apart),
        auc=_mean([each.auc for each in ranked], [each.events for each in ranked]) if ranked else None,
        brier=_mean([each.brier for each in trials], sizes),
        baseline_brier=_mean([each.baseline_brier for each in trials], sizes),
        calibration=[
            RiskGroup(at + 1, int(size), expected / size, observed / size, _jeffreys(size, expected, observed))
            for at, (size, expected, observed) in enumerate(np.sum([each.groups for each in apart], axis=0).tolist())
            if size
        ],
        **intervals("") | intervals("independent_") | intervals("baseline_"),
    )


def _without_overlap(judged: list[TrialResult], clock: Clock) -> list[TrialResult]:
    """So that no event is counted twice."""
    kept = judged[:1]
    for each in judged[1:]:
        gap = clock.align(clock.periods(np.array([kept[-1].time]), np.array([each.time])))[0]
        if each.trial.fold != kept[-1].trial.fold or gap >= each.trial.horizon:
            kept.append(each)
    return kept


def _jeffreys(size: float, expected: float, observed: float) -> float:
    return float(betainc(observed + 0.5, max(size - observed, 0) + 0.5, min(expected / size, 1)))


def _mean(values: list[float | None], weights: list[int]) -> float:
    return float(np.average(np.array(values, dtype=np.float64), weights=weights))
