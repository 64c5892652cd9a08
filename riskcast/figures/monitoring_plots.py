"""Figures of monitoring."""

from collections.abc import Mapping, Sequence
from typing import Any

from riskcast.figures import style
from riskcast.figures.result_plots import calibration_figure, prediction_traces, within
from riskcast.figures.style import Figures, Trace
from riskcast.spec import Spec
from riskcast.spec.schema import validated
from riskcast.validation.monitoring.results import MaturedForecast, MonitoredLandmark, Monitoring, matured_horizons

_MOST_TERMS = 4


def monitoring(found: Monitoring, spec: Spec | Mapping[str, object]) -> Figures:
    """Plot monitoring: expected against observed events, the AUC, calibration and drift, landmark by landmark.

    Parameters
    ----------
    found : Monitoring
        The result of `Model.monitor`.
    spec : Spec or mapping
        The model's spec, which gives the event's name and the unit of time.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title. For each horizon: the events, the AUC, the calibration slope, and the calibration of the
        latest forecast. Then the drift of the score, and of the four terms that moved most, leaving out those that
        move with time.

    Examples
    --------
    >>> from riskcast import figures
    >>> tape, spec = examples.synthetic_loans(300), examples.loan_spec() | {"horizon": 3}
    >>> spec["data"]["as_of"] = "2024-08-31"
    >>> list(figures.monitoring(riskcast.fit(tape, spec).monitor(tape, horizons=[3]), spec))
    ['Events within 3 months', 'AUC within 3 months', 'Calibration slope within 3 months',
     'Calibration within 3 months of 2024-09-30', 'Drift since the fit']
    """
    style.require_type(found, Monitoring, "Model.monitor")
    spec, drawn = validated(Spec, spec, "invalid_spec"), Figures()
    for horizon in matured_horizons(found.landmarks):
        drawn |= at_horizon(found.landmarks, horizon, found.level, spec)
    return drawn | drift(found.landmarks, spec)


def at_horizon(landmarks: Sequence[MonitoredLandmark], horizon: int, level: float, spec: Spec) -> Figures:
    pairs = [(each.landmark, own) for each in landmarks for own in each.forecasts if own.horizon == horizon]
    x, forecasts, span = [at for at, _ in pairs], [own for _, own in pairs], within(spec, horizon)

    def sound(name: str) -> list[Any]:
        """A forecast from wrong data can be so far out that it would flatten the rest."""
        return [None if each.data_alarm else getattr(each, name) for each in forecasts]

    def figure(title: str, traces: list[Trace], y: dict[str, Any]) -> Figures:
        return style.figure(f"{title} {span}", traces, style.period_end_axis(spec, x, "landmark"), y, showlegend=True)

    counts = prediction_traces(x, sound("expected"), sound("lower"), sound("upper"), level)
    for trace in counts:
        trace["connectgaps"] = True
    auc = [
        style.line("expected", x, sound("expected_auc"), style.BLUE, "line-ew-open"),
        style.markers("observed", x, sound("auc"), style.BLACK, "circle"),
    ]
    slopes = [sound(f"calibration_slope{part}") for part in ("", "_lower", "_upper")]
    name = f"slope, with {level * 100:g}% limits"
    slope = [
        style.line("perfect", x, [1] * len(x), style.GREY, dash="dash"),
        style.markers(name, x, slopes[0], style.BLACK, "circle", error_y=style.error_bars(*slopes)),
    ]
    drawn = figure(
        "Events", counts + _observed(x, forecasts), style.axis(f"events ({spec.event.name})", rangemode="tozero")
    )
    drawn |= figure("AUC", auc, style.axis("AUC")) | figure("Calibration slope", slope, style.axis("slope"))
    for at, latest in [pair for pair in pairs if not pair[1].data_alarm][-1:]:
        drawn |= calibration_figure(latest.calibration, f"{span} of {style.when(at, spec)}")
    return drawn


def drift(landmarks: Sequence[MonitoredLandmark], spec: Spec) -> Figures:
    if not (shown := [each for each in landmarks if each.drift and not each.data_alarm]):
        return {}
    x, indices = [each.landmark for each in shown], [{term.name: term.psi for term in each.drift[1:]} for each in shown]
    watched = (term for each in shown for term in each.drift[1:] if not term.moves_with_time)
    names = list(dict.fromkeys(term.name for term in sorted(watched, key=lambda term: -term.psi)))[:_MOST_TERMS]
    score = "the score, which moves with time" if shown[-1].drift[0].moves_with_time else "the score"
    traces = [style.line(score, x, [each.drift[0].psi for each in shown], style.GREY, "x", "dot")]
    traces += [
        style.line(name, x, [each.get(name) for each in indices], *style.series_style(at))
        for at, name in enumerate(names)
    ]
    axes = style.period_end_axis(spec, x, "landmark"), style.axis("population stability index", rangemode="tozero")
    return style.figure("Drift since the fit", traces, *axes, showlegend=True)


def _observed(x: list[Any], forecasts: list[MaturedForecast]) -> list[Trace]:
    def group(each: MaturedForecast) -> int:
        return 2 if each.data_alarm else int(not each.lower <= round(each.observed) <= each.upper)

    styles = (
        ("observed", style.BLACK, "circle"),
        ("observed, outside", style.RED, "x"),
        ("data alarm", style.GREY, "square-open"),
    )
    return [
        style.markers(name, [x[at] for at in own], [forecasts[at].observed for at in own], colour, symbol)
        for number, (name, colour, symbol) in enumerate(styles)
        if (own := [at for at, each in enumerate(forecasts) if group(each) == number])
    ]
