"""One prediction of a backtest, beside what happened."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.prediction.portfolio.assess import assess
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.results import EventCount
from riskcast.prediction.portfolio.shock import Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.spec.requests import BacktestOptions, PortfolioOptions
from riskcast.validation.metrics import SCORED_LEVELS, IpcwOutcomes, quantile_score
from riskcast.validation.replay import Forecast
from riskcast.validation.tallies import Tally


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
        Whether that interval allows for the credit cycle.
    independent_lower, independent_upper : int
        The interval with the subjects taken as independent.
    baseline_expected, baseline_lower, baseline_upper : number
        The prediction of a model with no covariates.
    events : int
        The events that were recorded.
    observed : float or None
        The events, weighted to allow for censoring (IPCW).
    auc, brier, baseline_brier : float or None
        The model's AUC and Brier score, and the baseline's Brier score, all by IPCW.
    rule_expected, rule_lower, rule_upper : float or None
        The last-window rule's median and interval. None on held-out subjects, or before the first whole window.
    quantile_score, rule_quantile_score : float or None
        The quantile score of log(1 + count), of the model and of that rule. Lower is better.
    """

    landmark: str | int | float
    fold: int | None
    horizon: int
    subjects: int
    expected: float
    lower: int
    upper: int
    shock: bool
    """Whether the interval allows for the credit cycle."""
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
    quantile_score: float | None = None
    rule_expected: float | None = None
    rule_lower: float | None = None
    rule_upper: float | None = None
    rule_quantile_score: float | None = None


@dataclass(frozen=True)
class TrialResult:
    trial: Trial
    time: float
    groups: list[list[float]]
    """By risk group: the subjects whose outcome is known, and the events expected and observed among so many."""


def evaluate_trials(
    model: Forecast,
    baseline: Forecast,
    rule: Callable[[int, Floats], Floats | None],
    ends: tuple[Floats, Ints],
    horizons: tuple[int, ...],
    options: BacktestOptions,
) -> Iterator[tuple[dict[str, object], list[list[float]]]]:
    """By horizon: a trial's measures, and its risk groups. `rule` gives the last-window rule's quantiles of the
    share with the event, from a horizon and their levels."""
    count_options = PortfolioOptions(level=options.level, seed=options.seed, quantiles=SCORED_LEVELS)
    levels = np.array([0.5, (1 - options.level) / 2, (1 + options.level) / 2, *SCORED_LEVELS])

    def count(holdings: Holdings, shock: Shock) -> EventCount:
        return assess(holdings, shock, horizons, count_options, eager=True)[0].events

    of_model, of_baseline = count(model.holdings, model.shock), count(baseline.holdings, baseline.shock)
    independent = of_model if model.shock is NO_SHOCK else count(model.holdings, NO_SHOCK)
    for at, horizon in enumerate(horizons):
        probability, outcomes = model.holdings.probability[horizon - 1], IpcwOutcomes.within(horizon, *ends)
        measures = {
            "horizon": horizon,
            "subjects": len(probability),
            "shock": model.shock is not NO_SHOCK,
            **{part: getattr(of_model, part)[at].item() for part in ("expected", "lower", "upper")},
            **{f"independent_{part}": getattr(independent, part)[at].item() for part in ("lower", "upper")},
            **{f"baseline_{part}": getattr(of_baseline, part)[at].item() for part in ("expected", "lower", "upper")},
            "events": int(((ends[0] <= horizon) & (ends[1] == 0)).sum()),
            "observed": outcomes and outcomes.observed,
            "auc": outcomes and outcomes.auc(probability),
            "brier": outcomes and outcomes.brier(probability),
            "baseline_brier": outcomes and outcomes.brier(baseline.holdings.probability[horizon - 1]),
        }
        if outcomes:
            quantiles = np.array([each.values[at] for each in of_model.quantiles])
            measures["quantile_score"] = quantile_score(quantiles, outcomes.observed)
        if (shares := rule(horizon, levels)) is not None:
            counts = len(probability) * shares
            measures |= dict(zip(("rule_expected", "rule_lower", "rule_upper"), counts.tolist(), strict=False))
            measures["rule_quantile_score"] = outcomes and quantile_score(counts[3:], outcomes.observed)
        yield measures, risk_groups(probability, outcomes, options.risk_groups) if outcomes else []


def tally_trial(
    model: Forecast, horizon: int, ends: tuple[Floats, Ints], clusters: Ints, segments: dict[str, Ints]
) -> Iterator[Tally]:
    """For all subjects and for each segment, which has weights of its own since its censoring may differ."""
    probability, cluster = model.holdings.probability[horizon - 1], clusters[model.numbers]
    groups: dict[str | None, Flags] = {None: np.ones(len(cluster), dtype=bool)}
    groups |= {name: np.isin(model.subject, subjects) for name, subjects in segments.items()}
    for name, own in groups.items():
        if own.any() and (outcomes := IpcwOutcomes.within(horizon, ends[0][own], ends[1][own])):
            yield Tally.of(horizon, name, probability[own], outcomes, cluster[own])


def risk_groups(probability: Floats, outcomes: IpcwOutcomes, count: int) -> list[list[float]]:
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
