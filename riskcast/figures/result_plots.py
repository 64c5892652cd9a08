"""Figures of backtests and drift."""

from collections.abc import Mapping
from typing import Any

from riskcast.errors import counted
from riskcast.figures import comparison_plots, style
from riskcast.figures.style import Figures, Trace
from riskcast.spec import Spec
from riskcast.spec.schema import validated
from riskcast.validation.drift import Drift
from riskcast.validation.report import Backtest
from riskcast.validation.summary import HorizonSummary, RiskGroup
from riskcast.validation.trials import Trial

_MAX_DRIFT_TERMS = 25
_RULE = "last-window rule"


def backtest(report: Backtest, spec: Spec | Mapping[str, object]) -> Figures:
    """Plot a backtest: predicted against observed events, calibration, AUC, Brier score and quantile score.

    Parameters
    ----------
    report : Backtest
        The result of `riskcast.backtest`.
    spec : Spec or mapping
        The spec that was tested, which gives the event's name and the unit of time.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title: the event counts, the calibration and any segments for each horizon, and then the AUC,
        the Brier score and the calibration slope across horizons, with their intervals. A rolling backtest also shows
        the last-window rule: its forecasts among the counts, and its quantile score and width beside the model's. A
        comparison adds the other spec's measures, and the differences.

    Examples
    --------
    >>> from riskcast import figures
    >>> visits, spec = examples.pbc(), examples.pbc_spec()
    >>> report = riskcast.backtest(visits, spec, horizons=[4], folds=2)
    >>> list(figures.backtest(report, spec))
    ['Events within 4 periods', 'Calibration within 4 periods', 'AUC by horizon', 'Brier score by horizon',
     'Calibration slope by horizon']
    """
    style.require_type(report, Backtest, "backtest")
    spec = validated(Spec, spec, "invalid_spec")
    found: Figures = {}
    for horizon in sorted({trial.horizon for trial in report.trials}):
        trials = [trial for trial in report.trials if trial.horizon == horizon]
        found |= _event_counts(trials, spec, report.level, within(spec, horizon))
        for summary in (each for each in report.horizons if each.horizon == horizon):
            found |= calibration_figure(summary.calibration, within(spec, horizon))
        segments = [each for each in report.segments if each.horizon == horizon]
        found |= comparison_plots.by_segment(segments, within(spec, horizon))
    horizons = [each.horizon for each in report.horizons]
    x = style.axis(f"{style.period_unit(spec)} ahead", tickvals=horizons)
    found |= comparison_plots.by_horizon(report, x) | _beside_rule(report.horizons, x)
    return found | comparison_plots.differences(report, x)


def drift(found: Drift) -> Figures:
    """Plot the population stability index (PSI) of the score, and of the 25 terms that have moved most.

    Parameters
    ----------
    found : Drift
        The result of `Model.drift`.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        One bar chart, by its title, with lines at the customary thresholds of 0.1 and 0.25.

    Examples
    --------
    >>> from riskcast import figures
    >>> visits, spec = examples.pbc(), examples.pbc_spec()
    >>> drift = riskcast.fit(visits, spec).drift(visits, landmark=730)
    >>> list(figures.drift(drift))
    ['Drift since the fit']
    """
    style.require_type(found, Drift, "Model.drift")
    shown = [found.score, *sorted(found.terms, key=lambda term: -term.psi)[:_MAX_DRIFT_TERMS]]
    traces = [style.bars("index", [each.psi for each in shown], range(len(shown)), style.BLUE)]
    thresholds = [
        {"type": "line", "x0": at, "x1": at, "yref": "paper", "y0": 0, "y1": 1, "line": {"dash": dash, "width": 1}}
        for at, dash in ((0.1, "dot"), (0.25, "dash"))
    ]
    x = style.axis("population stability index", range=[0, 1.05 * max(0.25, *(each.psi for each in shown))])
    return style.row_figure(
        "Drift since the fit", traces, x, ["the score", *(each.name for each in shown[1:])], shapes=thresholds
    )


def _beside_rule(summaries: list[HorizonSummary], x: dict[str, Any]) -> Figures:
    compared = [each for each in summaries if each.rule_quantile_score is not None]
    if not compared:
        return {}
    found: Figures = {}
    horizons = [each.horizon for each in compared]
    for name, title, label in (
        ("quantile_score", "Quantile score by horizon", "quantile score; lower is better"),
        ("width", "Interval width by horizon", "upper limit over lower"),
    ):
        own, rule = ([getattr(each, field) for each in compared] for field in (name, f"rule_{name}"))
        traces = [
            style.line("this model", horizons, own, style.BLUE, "circle"),
            style.line(_RULE, horizons, rule, style.GREEN, "diamond-open", "dot"),
        ]
        found |= style.figure(title, traces, x, style.axis(label, rangemode="tozero"))
    return found


def within(spec: Spec, horizon: int) -> str:
    return f"within {counted(horizon, str(spec.period) if spec.dated else 'period')}"


def prediction_traces(
    x: list[Any], expected: list[Any], lower: list[Any], upper: list[Any], level: float
) -> list[Trace]:
    name = f"{level * 100:g}% prediction interval"
    if len(x) == 1:
        error = style.error_bars(expected, lower, upper)
        return [style.markers(f"predicted, with its {name}", x, expected, style.BLUE, "circle", error_y=error)]
    return [*style.band(name, x, lower, upper, style.BLUE, 0.2), style.line("predicted", x, expected, style.BLUE)]


def _event_counts(trials: list[Trial], spec: Spec, level: float, span: str) -> Figures:
    x = [trial.landmark for trial in trials]
    x_axis = style.period_end_axis(spec, x, "landmark")
    expected, lower, upper = ([getattr(trial, part) for trial in trials] for part in ("expected", "lower", "upper"))
    traces = prediction_traces(x, expected, lower, upper, level)
    if folds := {trial.fold for trial in trials} - {None}:
        # The folds' intervals cannot be added, so each stands beside the others at its landmark.
        landmarks = sorted(set(x))
        x = [landmarks.index(trial.landmark) + 0.7 * ((trial.fold or 0) + 0.5) / len(folds) - 0.35 for trial in trials]
        names = [each if isinstance(each, str) else f"{each:.6g}" for each in landmarks]
        x_axis = style.category_axis(names) | {"title": style.time_axis(spec, "each fold, by landmark")["title"]}
        error = style.error_bars(expected, lower, upper)
        traces = [style.markers(f"predicted, {level * 100:g}%", x, expected, style.BLUE, "line-ew", error_y=error)]
        traces[0]["marker"]["line"] = {"width": 2, "color": style.BLUE}
    if any(trial.rule_expected is not None for trial in trials):
        rule = [trial.rule_expected for trial in trials]
        traces.append(style.line(_RULE, x, rule, style.GREEN, "diamond-open", "dot"))
    known = [(at, trial, trial.observed) for at, trial in zip(x, trials, strict=True) if trial.observed is not None]
    for name, inside, colour, symbol in (
        ("observed", True, style.BLACK, "circle"),
        ("observed, outside", False, style.RED, "x"),
    ):
        if own := [(at, count) for at, trial, count in known if (trial.lower <= round(count) <= trial.upper) == inside]:
            traces.append(style.markers(name, [at for at, _ in own], [count for _, count in own], colour, symbol))
    y = style.axis(f"events ({spec.event.name})", rangemode="tozero")
    return style.figure(
        f"Events {span}", traces, x_axis, y, showlegend=True, hovermode="closest" if folds else "x unified"
    )


def calibration_figure(groups: list[RiskGroup], span: str) -> Figures:
    predicted, observed = ([getattr(each, part) for each in groups] for part in ("predicted", "observed"))
    ends = [0, max(predicted + observed)]
    traces = [
        style.line("perfect", ends, ends, style.GREY, dash="dash"),
        style.markers("risk groups", predicted, observed, style.BLUE, "circle"),
    ]
    axes = style.percent_axis("predicted rate"), style.percent_axis("observed rate")
    return style.figure(f"Calibration {span}", traces, *axes, hovermode="closest")
