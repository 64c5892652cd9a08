"""Figures of a portfolio's events and losses."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from riskcast.figures import style
from riskcast.figures.result_plots import prediction_traces
from riskcast.figures.style import Figures, Trace
from riskcast.prediction.portfolio.results import Portfolio
from riskcast.spec import Spec
from riskcast.spec.schema import validated


def portfolio(answer: Portfolio, spec: Spec | Mapping[str, object]) -> Figures:
    """Plot a portfolio's expected number of events by each horizon, and any loss, with their prediction intervals.

    Parameters
    ----------
    answer : Portfolio
        The result of `Model.portfolio`.
    spec : Spec or mapping
        The model's spec, which gives the event's name and the unit of time.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figure of the events and then, if the answer has losses, theirs, by title. With `scenarios`, the interval
        is that of the weighted whole, and each scenario's expected total has a line of its own.

    Examples
    --------
    >>> from riskcast import figures
    >>> visits, spec = examples.pbc(), examples.pbc_spec()
    >>> answer = riskcast.fit(visits, spec).portfolio(visits, landmark=730)
    >>> list(figures.portfolio(answer, spec))
    ['N: the events to come']
    """
    style.require_type(answer, Portfolio, "Model.portfolio")
    spec = validated(Spec, spec, "invalid_spec")
    horizons, order = np.unique(answer.horizons, return_index=True)
    x: list[Any] = horizons.tolist()
    x_axis = style.axis(f"{style.period_unit(spec)} ahead")
    if answer.landmark is not None:
        x = style.horizon_ends(spec, answer.landmark, x)
        x_axis = style.period_end_axis(spec, x)

    def traces(kind: str) -> list[Trace]:
        whole = getattr(answer, kind)
        expected, lower, upper = (getattr(whole, part)[order].tolist() for part in ("expected", "lower", "upper"))
        found = prediction_traces(x, expected, lower, upper, answer.level)
        for at, each in enumerate(answer.scenarios, 1):
            name, own = f"{each.name} ({each.weight * 100:.3g}%)", getattr(each, kind).expected[order].tolist()
            found.append(style.line(name, x, own, *style.series_style(at), "dot"))
        return found

    y = style.axis(f"events ({spec.event.name})", rangemode="tozero")
    drawn = style.figure("N: the events to come", traces("events"), x_axis, y, showlegend=True)
    if answer.losses:
        y = style.axis("loss", rangemode="tozero")
        drawn |= style.figure("The losses to come", traces("losses"), x_axis, y, showlegend=True)
    return drawn
