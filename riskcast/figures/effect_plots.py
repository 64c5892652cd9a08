"""Figures of each covariate's curve."""

from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, counted, list_some, quote
from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.model import Model
from riskcast.spec import Spec

_DASHES = ("solid", "dash", "dot")
_MOST_TICKS = 7


def partial_effects(model: Model, cause: str | None = None) -> Figures:
    """Plot each covariate's curve: the hazard ratio at each of its values, with a pointwise 95% band.

    Parameters
    ----------
    model : Model
        A fitted model.
    cause : str, optional
        The name of the cause whose hazard is drawn; by default the event.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        A figure for each covariate that acts on the cause, by its name. It shows the first, middle and last steps of
        `Model.partial_effects`. A number's curve leaves out the effect of a missing value.

    Examples
    --------
    >>> from riskcast import figures
    >>> model = riskcast.fit(examples.pbc(), examples.pbc_spec())
    >>> figures.partial_effects(model)["age"].layout.yaxis.title.text
    'hazard ratio of death'
    """
    style.require_type(model, Model, "fit")
    spec, found = model.spec, Figures()
    cause = cause or spec.event.name
    if cause not in (names := [each.name for each in spec.causes]):
        choices = list_some(map(quote, names), len(names), 21)
        raise InputError("invalid_request", f"The model has no cause {quote(cause)}. Use one of {choices}.")
    for (label,), rows in model.partial_effects().filter(cause=cause).group_by("covariate", maintain_order=True):
        draw = _curves if rows["level"].is_null().all() else _levels
        found |= draw(label, rows, spec, _ratio_axis(f"hazard ratio of {cause}", rows))
    return found


def _curves(label: str, rows: pl.DataFrame, spec: Spec, y: dict[str, Any]) -> Figures:
    rows, traces = rows.drop_nulls("value"), list[Trace]()
    for at, ((step,), curve) in enumerate(rows.group_by("step", maintain_order=True)):
        name, (colour, _) = _step_name(step, spec), style.series_style(at)
        traces += style.band(f"{name}, 95%", curve["value"], curve["lower"], curve["upper"], colour, 0.12, False)
        traces.append(style.line(name, curve["value"], curve["hazard_ratio"], colour, dash=_DASHES[at]))
    covariate = next(each for each in spec.covariates if each.label == label)
    if covariate.kind == "number":
        title = f"{covariate.summary} of {covariate.column}" if covariate.summary else str(covariate.column)
    else:
        title = f"{style.period_unit(spec)} {'to maturity' if covariate.column else 'since the origin'}"
    return style.figure(label, traces, style.axis(title, zeroline=False), y, showlegend=True)


def _levels(label: str, rows: pl.DataFrame, spec: Spec, x: dict[str, Any]) -> Figures:
    steps, traces = rows.partition_by("step"), list[Trace]()
    for at, own in enumerate(steps):
        places = np.arange(own.height) + 0.25 * (at - (len(steps) - 1) / 2)
        error = style.error_bars(own["hazard_ratio"], own["lower"], own["upper"])
        name, look = _step_name(own["step"][0], spec), style.series_style(at)
        traces.append(style.markers(name, own["hazard_ratio"], places, *look, error_x=error, hoverinfo="x+name"))
    names = steps[0]["level"].fill_null("(missing)").to_list()
    return style.row_figure(label, traces, x, names, showlegend=True, height=max(330, 130 + 28 * len(names)))


def _step_name(step: int | None, spec: Spec) -> str:
    return "estimate" if step is None else f"{counted(step + 1, str(spec.period) if spec.dated else 'period')} ahead"


def _ratio_axis(title: str, rows: pl.DataFrame) -> dict[str, Any]:
    """Logarithmic, so that halving and doubling look alike. Over a wide range, only powers of ten are marked."""
    low, high = rows.select(pl.min("lower").clip(1e-300).log10(), pl.max("upper").log10()).row(0)
    axis = style.axis(title, type="log", tickformat="~g", hoverformat=".3~g")
    if high - low > 2:
        return axis | {"dtick": int(np.ceil((high - low) / _MOST_TICKS))}
    return axis | {"dtick": "D2"} if high - low > 0.8 else axis
