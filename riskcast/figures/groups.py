"""Portfolios, backtests and drift."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from riskcast.errors import counted
from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.prediction.portfolio.results import Portfolio
from riskcast.spec import Spec
from riskcast.spec.schema import validated
from riskcast.validation.drift import Drift
from riskcast.validation.summary import Backtest, HorizonSummary
from riskcast.validation.trials import Trial

_MOST_DRIFTING = 25


def portfolio(answer: Portfolio, spec: Spec | Mapping[str, Any]) -> Figures:
    """The number of events by each horizon, with its prediction interval."""
    style.expect(answer, Portfolio, "Model.portfolio")
    spec, (horizons, order) = validated(Spec, spec, "invalid_spec"), np.unique(answer.horizons, return_index=True)
    x: list[Any] = horizons.tolist()
    along = style.axis(f"{style.periods(spec)} ahead")
    if answer.landmark is not None:
        along = style.ends_axis(spec, x := style.ends_of(spec, answer.landmark, x))
    expected, lower, upper = (getattr(answer.events, part)[order].tolist() for part in ("expected", "lower", "upper"))
    traces = _predicted(x, expected, lower, upper, answer.level)
    y = style.axis(f"events ({spec.event.name})", rangemode="tozero")
    return style.figure("N: the events to come", traces, along, y, showlegend=True)


def backtest(report: Backtest, spec: Spec | Mapping[str, Any]) -> Figures:
    """By horizon, predicted against observed events and calibration; then AUC and Brier score across horizons."""
    style.expect(report, Backtest, "backtest")
    spec, found = validated(Spec, spec, "invalid_spec"), Figures()
    for horizon in sorted({trial.horizon for trial in report.trials}):
        trials = [trial for trial in report.trials if trial.horizon == horizon]
        found |= _counts(trials, spec, report.level, _within(spec, horizon))
        for summary in (each for each in report.horizons if each.horizon == horizon):
            found |= _calibration(summary, _within(spec, horizon))
    horizons, x = [each.horizon for each in report.horizons], style.axis(f"{style.periods(spec)} ahead")

    def across(own: list[float | None], baseline: list[float]) -> list[Trace]:
        return [
            style.line("this model", horizons, own, style.BLUE, "circle"),
            style.line("no covariates", horizons, baseline, style.GREY, "square-open", "dash"),
        ]

    x["tickvals"] = horizons
    auc = across([each.auc for each in report.horizons], [0.5] * len(horizons))
    brier = across([each.brier for each in report.horizons], [each.baseline_brier for each in report.horizons])
    return (
        found
        | style.figure("AUC by horizon", auc, x, style.axis("AUC; higher is better"))
        | style.figure(
            "Brier score by horizon", brier, x, style.axis("Brier score; lower is better", rangemode="tozero")
        )
    )


def drift(found: Drift) -> Figures:
    """The population stability index of the score, and of the terms that have moved most."""
    style.expect(found, Drift, "Model.drift")
    shown = [found.score, *sorted(found.terms, key=lambda term: -term.psi)[:_MOST_DRIFTING]]
    traces = [style.bars("index", [each.psi for each in shown], range(len(shown)), style.BLUE)]
    marks = [
        {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": {"dash": dash, "width": 1}}
        for at, dash in ((0.1, "dot"), (0.25, "dash"))
    ]
    x = style.axis("population stability index", range=[0, 1.05 * max(0.25, *(each.psi for each in shown))])
    return style.by_row(
        "Drift since the fit", traces, x, ["the score", *(each.name for each in shown[1:])], shapes=marks
    )


def _within(spec: Spec, horizon: int) -> str:
    return f"within {counted(horizon, str(spec.period) if spec.dated else 'period')}"


def _predicted(x: list[Any], expected: list[Any], lower: list[Any], upper: list[Any], level: float) -> list[Trace]:
    name = f"{level * 100:g}% prediction interval"
    if len(x) == 1:
        return [
            style.dots(
                f"predicted, with its {name}",
                x,
                expected,
                style.BLUE,
                "circle",
                error_y=style.whiskers(expected, lower, upper),
            )
        ]
    return [*style.between(name, x, lower, upper, style.BLUE, 0.2), style.line("predicted", x, expected, style.BLUE)]


def _counts(trials: list[Trial], spec: Spec, level: float, within: str) -> Figures:
    x = [trial.landmark for trial in trials]
    along = style.ends_axis(spec, x, "landmark")
    expected, lower, upper = ([getattr(trial, part) for trial in trials] for part in ("expected", "lower", "upper"))
    traces = _predicted(x, expected, lower, upper, level)
    if folds := {trial.fold for trial in trials} - {None}:
        # The folds' intervals cannot be added, so each stands beside the others at its landmark.
        landmarks = sorted(set(x))
        x = [landmarks.index(trial.landmark) + 0.7 * ((trial.fold or 0) + 0.5) / len(folds) - 0.35 for trial in trials]
        names = [each if isinstance(each, str) else f"{each:.6g}" for each in landmarks]
        along = style.labels(names) | {"title": style.time_axis(spec, "each fold, by landmark")["title"]}
        error = style.whiskers(expected, lower, upper)
        traces = [style.dots(f"predicted, {level * 100:g}%", x, expected, style.BLUE, "line-ew", error_y=error)]
        traces[0]["marker"]["line"] = {"width": 2, "color": style.BLUE}
    known = [(at, trial, trial.observed) for at, trial in zip(x, trials, strict=True) if trial.observed is not None]
    for name, held, colour, symbol in (
        ("observed", True, style.BLACK, "circle"),
        ("observed, outside", False, style.RED, "x"),
    ):
        if own := [(at, seen) for at, trial, seen in known if (trial.lower <= round(seen) <= trial.upper) == held]:
            traces.append(style.dots(name, [at for at, _ in own], [seen for _, seen in own], colour, symbol))
    y = style.axis(f"events ({spec.event.name})", rangemode="tozero")
    return style.figure(
        f"Events {within}", traces, along, y, showlegend=True, hovermode="closest" if folds else "x unified"
    )


def _calibration(summary: HorizonSummary, within: str) -> Figures:
    predicted, observed = ([getattr(each, part) for each in summary.calibration] for part in ("predicted", "observed"))
    ends = [0, max(predicted + observed)]
    traces = [
        style.line("perfect", ends, ends, style.GREY, dash="dash"),
        style.dots("risk groups", predicted, observed, style.BLUE, "circle"),
    ]
    axes = style.shares("predicted rate"), style.shares("observed rate")
    return style.figure(f"Calibration {within}", traces, *axes, hovermode="closest")
