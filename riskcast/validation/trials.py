"""One prediction of a backtest, beside what happened."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.portfolio.assess import assess
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.results import EventCount
from riskcast.prediction.portfolio.shock import NO_SHOCK, CommonShock
from riskcast.spec.requests import BacktestOptions, PortfolioOptions
from riskcast.validation.metrics import IpcwOutcomes


@dataclass(frozen=True, kw_only=True)
class Trial:
    """A landmark and a horizon. What was observed is null if too few were followed for so long.

    Attributes
    ----------
    landmark : str or number
        The time predicted from.
    fold : int or None
        The fold that was held out; None in a rolling backtest.
    horizon, subjects : int
        The horizon in periods, and how many subjects were at risk at the landmark.
    expected, lower, upper : number
        The expected number of events, and its prediction interval.
    shock : bool
        Whether that interval has a common shock.
    independent_lower, independent_upper : int
        The interval without the shock.
    baseline_expected, baseline_lower, baseline_upper : number
        The prediction of a model with no covariates.
    events : int
        The events that were recorded.
    observed : float or None
        The events, weighted to allow for censoring (IPCW).
    auc, brier, baseline_brier : float or None
        The model's AUC and Brier score, and the baseline's Brier score, all by IPCW.
    """

    landmark: str | int | float
    fold: int | None
    horizon: int
    subjects: int
    expected: float
    lower: int
    upper: int
    shock: bool
    """Whether the interval has a common shock."""
    independent_lower: int
    independent_upper: int
    baseline_expected: float
    baseline_lower: int
    baseline_upper: int
    events: int
    """Those seen."""
    observed: float | None
    """The events, and those that censoring hid."""
    auc: float | None
    brier: float | None
    baseline_brier: float | None


@dataclass(frozen=True)
class TrialResult:
    trial: Trial
    time: float
    groups: list[list[float]]
    """By risk group: the subjects whose outcome is known, and the events expected and observed among so many."""


def evaluate_trials(
    model: tuple[Holdings, CommonShock],
    baseline: tuple[Holdings, CommonShock],
    ends: tuple[Floats, Ints],
    horizons: tuple[int, ...],
    options: BacktestOptions,
) -> Iterator[tuple[dict[str, object], list[list[float]]]]:
    """By horizon: a trial's measures, and its risk groups."""
    count_options = PortfolioOptions(level=options.level, seed=options.seed)

    def count(holdings: Holdings, shock: CommonShock) -> EventCount:
        return assess(holdings, shock, horizons, count_options, eager=True)[0].events

    of_model, of_baseline = count(*model), count(*baseline)
    independent = of_model if model[1] is NO_SHOCK else count(model[0], NO_SHOCK)
    for at, horizon in enumerate(horizons):
        probability, outcomes = model[0].probability[horizon - 1], IpcwOutcomes.within(horizon, *ends)
        measures = {
            "horizon": horizon,
            "subjects": len(probability),
            "shock": model[1] is not NO_SHOCK,
            **{part: getattr(of_model, part)[at].item() for part in ("expected", "lower", "upper")},
            **{f"independent_{part}": getattr(independent, part)[at].item() for part in ("lower", "upper")},
            **{f"baseline_{part}": getattr(of_baseline, part)[at].item() for part in ("expected", "lower", "upper")},
            "events": int(((ends[0] <= horizon) & (ends[1] == 0)).sum()),
            "observed": outcomes and outcomes.observed,
            "auc": outcomes and outcomes.auc(probability),
            "brier": outcomes and outcomes.brier(probability),
            "baseline_brier": outcomes and outcomes.brier(baseline[0].probability[horizon - 1]),
        }
        yield measures, _risk_groups(probability, outcomes, options.risk_groups) if outcomes else []


def _risk_groups(probability: Floats, outcomes: IpcwOutcomes, count: int) -> list[list[float]]:
    """Of equal size, but that equal scores stay together."""
    group = np.searchsorted(np.sort(probability), probability) * count // len(probability)
    known, weight, expected, observed = (
        np.bincount(group, each, count)
        for each in (
            outcomes.weight > 0,
            outcomes.weight,
            outcomes.weight * probability,
            outcomes.weight * outcomes.happened,
        )
    )
    scale = known / np.maximum(weight, 1e-300)
    return list(np.column_stack([known, expected * scale, observed * scale]).tolist())
