"""Figures and tables of a fitted model's coefficients and baseline hazards."""

import numpy as np
import polars as pl

from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.methods import summary
from riskcast.methods.forward.smooth.predictor import SmoothPredictor
from riskcast.model import Model
from riskcast.spec import INTERCEPT
from riskcast.terms.term import Definition

_COMPARED = "compared"


def summary_table(model: Model) -> pl.DataFrame:
    """`Model.summary()`, with how each term is `defined` and whether it was `selected`."""
    return model.summary().hstack(_with_limits(model).select("defined", "selected"))


def is_penalised(model: Model) -> bool:
    """Then its coefficients are read with the other terms at their means, and so is its intercept."""
    return isinstance(model._fitted.predictor, SmoothPredictor)


def _with_limits(model: Model) -> pl.DataFrame:
    """The coefficients, with 95% limits, and with how each term is `defined` where its name does not say."""
    table = summary.with_limits(model.coefficients())
    definitions = _definitions(model)
    defined = [str(definitions.get(term, "")) for term in table["term"]]
    return table.with_columns(defined=pl.Series(defined, dtype=pl.String))


def _comparable_coefficients(model: Model, other: Model) -> pl.DataFrame:
    """The coefficients of `other` whose term and cause are defined as they are in `model`."""
    table = _with_limits(other)
    own, theirs = _definitions(model), _definitions(other)
    if not comparable(model, other):
        return table.clear()
    changed = [cause.name for cause in other.spec.causes if cause not in model.spec.causes]
    same = [name for name in own if own[name] == theirs.get(name)]
    if is_penalised(model) == is_penalised(other):
        same.append(INTERCEPT)
    return table.filter(pl.col("term").is_in(same), ~pl.col("cause").is_in(changed))


def differences(model: Model, other: Model) -> dict[str, list[str]]:
    """The terms and causes that two models do not share, under a heading for each kind of difference."""
    own, theirs = _definitions(model), _definitions(other)
    causes = {cause.name: cause for cause in other.spec.causes}
    redefined = [cause.name for cause in model.spec.causes if causes.get(cause.name, cause) != cause]
    return {
        "Only here": [name for name in own if name not in theirs],
        "Only there": [name for name in theirs if name not in own],
        "Defined differently there": redefined + [name for name in own if theirs.get(name, own[name]) != own[name]],
    }


def _definitions(model: Model) -> dict[str, Definition]:
    return model._fitted.pipeline.definitions()


def coefficients(model: Model, beside: Model | None = None) -> Figures:
    """Plot a model's coefficients, with their 95% confidence intervals.

    Parameters
    ----------
    model : Model
        A fitted model.
    beside : Model, optional
        Another model to compare with. Its estimates are added as open markers if it has the same method and period,
        for the terms and causes that it defines in the same way.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title. A forward-intensity model has one for each term, across the periods ahead. A joint model
        has two for each rate: the effects on it, and its cumulative baseline hazard.

    Examples
    --------
    >>> from riskcast import figures
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> list(figures.coefficients(model))
    ['intercept', 'age', 'edema', 'log_bili (log)', 'albumin', 'log_protime (log)']
    """
    for each in (model, beside or model):
        style.require_type(each, Model, "fit")
    own = _with_limits(model)
    other = _comparable_coefficients(model, beside) if beside else own.clear()
    if model.spec.method == "joint":
        return _joint_effects(own, other) | _baselines(model)
    return _forward_effects(model, own, other)


def _forward_effects(model: Model, own: pl.DataFrame, other: pl.DataFrame) -> Figures:
    found: Figures = {}
    causes = [cause.name for cause in model.spec.causes]
    x = style.integer_axis(f"{style.period_unit(model.spec)} ahead", model.spec.horizon)
    for (term,), rows in own.group_by("term", maintain_order=True):
        traces: list[Trace] = []
        for (cause,), steps in rows.group_by("cause", maintain_order=True):
            traces += _across_steps(cause, steps, other.filter(term=term, cause=cause), causes.index(cause))
        y = style.axis("log rate per period" if term == INTERCEPT else "effect on the log rate")
        found |= style.figure(_term_labels(rows)[0], traces, x, y, height=280, showlegend=True)
    return found


def _across_steps(cause: str, steps: pl.DataFrame, compared: pl.DataFrame, series: int) -> list[Trace]:
    colour, symbol = style.series_style(series)
    ahead = steps["step"] + 1
    if len(ahead) > 1:
        traces = style.band(f"{cause}, 95%", ahead, steps["lower"], steps["upper"], colour, 0.15, in_legend=False)
        traces.append(style.line(cause, ahead, steps["estimate"], colour, symbol))
    else:
        error = style.error_bars(steps["estimate"], steps["lower"], steps["upper"])
        traces = [style.markers(cause, ahead, steps["estimate"], colour, symbol, error_y=error)]
    if compared.height:
        name = f"{cause}, {_COMPARED}"
        trace = style.line(name, compared["step"] + 1, compared["estimate"], colour, f"{symbol}-open", dash="dot")
        traces.append(trace | {"showlegend": False})
    return traces


def comparable(model: Model, other: Model) -> bool:
    return (model.spec.method, model.spec.period) == (other.spec.method, other.spec.period)


def _term_labels(rows: pl.DataFrame) -> list[str]:
    return [f"{term} ({defined})" if defined else term for term, defined in rows["term", "defined"].rows()]


def _joint_effects(own: pl.DataFrame, other: pl.DataFrame) -> Figures:
    found: Figures = {}
    for (rate,), terms in own.group_by("cause", maintain_order=True):
        terms = terms.with_row_index()
        kept, dropped = terms.filter("selected"), terms.filter(~pl.col("selected"))
        old = terms.join(other.filter(cause=rate), on="term", suffix="_old")
        error = style.error_bars(kept["estimate"], kept["lower"], kept["upper"])
        traces = [
            style.markers("estimate, 95%", kept["estimate"], kept["index"], style.BLUE, "circle", error_x=error),
            style.markers("dropped by selection", dropped["estimate"], dropped["index"], style.GREY, "x"),
            style.markers(_COMPARED, old["estimate_old"], old["index"] + np.float64(0.25), style.RED, "square-open"),
        ]
        shown = [trace | {"hoverinfo": "x+name"} for trace in traces if trace["x"]]
        x = style.axis("effect of one unit on the log rate", rangemode="tozero")
        found |= style.row_figure(f"Effects on {rate}", shown, x, _term_labels(terms), showlegend=True)
    return found


def _baselines(model: Model) -> Figures:
    found: Figures = {}
    x = style.axis(f"{style.period_unit(model.spec)} since the origin")
    y = style.axis("cumulative rate, for mean terms", rangemode="tozero")
    for (rate,), points in model.baselines(centred=True).group_by("cause", maintain_order=True):
        band = style.band("95% interval", points["time"], points["lower"], points["upper"], style.BLUE, 0.2)
        estimate = style.line("estimate", points["time"], points["estimate"], style.BLUE)
        found |= style.figure(f"Baseline of {rate}", [*band, estimate], x, y)
    return found
