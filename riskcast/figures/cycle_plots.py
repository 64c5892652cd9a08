"""Figures of the credit cycle."""

import math
from collections.abc import Sequence
from typing import Any

from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.methods.cycle.history import CyclePoint
from riskcast.model import Model
from riskcast.spec import Spec

# So that a cycle that hardly moves looks flat.
_NARROWEST_AXIS = 2.0
_TICKS_BY_SPAN = ((8, (1, 1.5, 2, 3, 5, 7)), (500, (1, 2, 5)), (float("inf"), (1,)))


def cycle(model: Model) -> Figures:
    """Plot each cause's credit cycle and its forecast, as multiples of the cause's long-run average hazard.

    Parameters
    ----------
    model : Model
        A fitted model.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        A figure for the event and for each exit, by title; empty if the model has no credit cycle. Each shows the
        observed ratio in each period, the cycle's level with its 95% interval, and the forecast's mean with its 50% and
        95% intervals. The scale is logarithmic, so a period with no outcome is marked at the foot.

    Examples
    --------
    >>> from riskcast import figures
    >>> model = riskcast.fit(examples.synthetic_loans(500), examples.loan_spec())
    >>> list(figures.cycle(model))
    ['Credit cycle of default', 'Credit cycle of payoff']
    """
    style.require_type(model, Model, "fit")
    found: Figures = {}
    for cause in model.spec.causes:
        if points := [each for each in model.diagnostics.cycle if each.cause == cause.name]:
            found |= _figure(f"Credit cycle of {cause.name}", points, model.spec)
    return found


def _figure(title: str, points: list[CyclePoint], spec: Spec) -> Figures:
    past = [each for each in points if not each.is_forecast]
    ahead = [each for each in points if each.is_forecast]
    seen = [each for each in past if each.observed]
    values = [*_column(points, "lower"), *_column(points, "upper"), *_column(seen, "observed")]
    low, high = min(*values, 1 / _NARROWEST_AXIS) / 1.3, max(*values, _NARROWEST_AXIS) * 1.2
    traces = [
        *_band("95% interval", past, "lower", "upper", style.BLUE, 0.18),
        *_band("95% forecast", ahead, "lower", "upper", style.RED, 0.15),
        *_band("50% forecast", ahead, "lower_quartile", "upper_quartile", style.RED, 0.3),
        style.line("long-run average", _column(points, "time"), [1] * len(points), style.GREY, dash="dot"),
        style.markers("observed", _column(seen, "time"), _column(seen, "observed"), style.BLACK, "circle-open"),
        style.line("level", _column(past, "time"), _column(past, "estimate"), style.BLUE),
        style.line("forecast", _column(ahead, "time"), _column(ahead, "estimate"), style.RED, dash="dash"),
    ]
    if empty := [each.time for each in past if each.observed == 0]:
        foot = [1.1 * low] * len(empty)
        traces.append(style.markers("none observed", empty, foot, style.BLACK, "triangle-down-open", hoverinfo="name"))
    return style.figure(title, traces, style.time_axis(spec), _ratio_axis(low, high), height=380)


def _column(points: Sequence[CyclePoint], name: str) -> list[Any]:
    return [getattr(each, name) for each in points]


def _band(name: str, points: Sequence[CyclePoint], lower: str, upper: str, colour: str, opacity: float) -> list[Trace]:
    return style.band(name, _column(points, "time"), _column(points, lower), _column(points, upper), colour, opacity)


def _ratio_axis(low: float, high: float) -> dict[str, Any]:
    """With ticks written in full: plotly would label 0.5 as "5"."""
    steps = next(steps for widest, steps in _TICKS_BY_SPAN if high / low <= widest)
    ticks = [tick for power in range(-9, 10) for step in steps if low <= (tick := step * 10.0**power) <= high]
    return style.axis(
        "hazard over its long-run average",
        type="log",
        range=[math.log10(low), math.log10(high)],
        tickvals=ticks,
        ticktext=[f"{tick:g}" for tick in ticks],
        hoverformat=".3~r",
    )
