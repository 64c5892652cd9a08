"""A fitted model's coefficients and baselines."""

import numpy as np
import polars as pl

from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.methods import summary
from riskcast.model import Model
from riskcast.spec import INTERCEPT
from riskcast.terms.definition import Definition

_OTHER = "compared"


def with_limits(model: Model) -> pl.DataFrame:
    """The coefficients, with 95% limits, and with how each term is `defined` where its name does not say."""
    table, meanings = summary.with_limits(model.coefficients()), _meanings(model)
    return table.with_columns(
        defined=pl.Series([str(meanings.get(term, "")) for term in table["term"]], dtype=pl.String)
    )


def alike(model: Model, other: Model) -> pl.DataFrame:
    """Those of the other's coefficients that mean what the model's of the same names do."""
    table, (own, theirs) = with_limits(other), map(_meanings, (model, other))
    if not comparable(model, other):
        return table.clear()
    changed = [cause.name for cause in other.spec.causes if cause not in model.spec.causes]
    same = [INTERCEPT, *(name for name in own if own[name] == theirs.get(name))]
    return table.filter(pl.col("term").is_in(same), ~pl.col("cause").is_in(changed))


def differences(model: Model, other: Model) -> dict[str, list[str]]:
    """The terms and causes that have no counterpart."""
    own, theirs = _meanings(model), _meanings(other)
    causes = {cause.name: cause for cause in other.spec.causes}
    redefined = [cause.name for cause in model.spec.causes if causes.get(cause.name, cause) != cause]
    return {
        "Only here": [name for name in own if name not in theirs],
        "Only there": [name for name in theirs if name not in own],
        "Defined differently there": redefined + [name for name in own if theirs.get(name, own[name]) != own[name]],
    }


def _meanings(model: Model) -> dict[str, Definition]:
    return model._fitted.pipeline.definitions()


def coefficients(model: Model, beside: Model | None = None) -> Figures:
    """For forward intensity, each term across steps. For a joint model, each rate's terms, and its baseline.

    The estimates of `beside` are added, with open marks, where they mean the same.
    """
    for each in (model, beside or model):
        style.expect(each, Model, "fit")
    own = with_limits(model)
    other = alike(model, beside) if beside else own.clear()
    if model.spec.method == "joint":
        return _by_rate(model, own, other) | _baselines(model)
    found: Figures = {}
    causes = [cause.name for cause in model.spec.causes]
    x = style.whole_numbers(f"{style.periods(model.spec)} ahead", model.spec.horizon)
    for (term,), rows in own.group_by("term", maintain_order=True):
        traces: list[Trace] = []
        for (cause,), steps in rows.group_by("cause", maintain_order=True):
            look, ahead, old = style.look(causes.index(cause)), steps["step"] + 1, other.filter(term=term, cause=cause)
            limits = steps["lower"], steps["upper"]
            if len(ahead) > 1:
                traces += style.between(f"{cause}, 95%", ahead, *limits, look["colour"], 0.15, listed=False)
                traces.append(style.line(cause, ahead, steps["estimate"], **look))
            else:
                error = style.whiskers(steps["estimate"], *limits)
                traces.append(
                    style.dots(cause, ahead, steps["estimate"], look["colour"], look["symbol"], error_y=error)
                )
            if old.height:
                marks = look | {"symbol": f"{look['symbol']}-open"}
                trace = style.line(f"{cause}, {_OTHER}", old["step"] + 1, old["estimate"], **marks, dash="dot")
                traces.append(trace | {"showlegend": False})
        y = style.axis("log rate per period" if term == "intercept" else "effect on the log rate")
        found |= style.figure(_named(rows)[0], traces, x, y, height=280, showlegend=True)
    return found


def comparable(model: Model, other: Model) -> bool:
    return (model.spec.method, model.spec.period) == (other.spec.method, other.spec.period)


def _named(rows: pl.DataFrame) -> list[str]:
    return [f"{term} ({defined})" if defined else term for term, defined in rows["term", "defined"].rows()]


def _by_rate(model: Model, own: pl.DataFrame, other: pl.DataFrame) -> Figures:
    found: Figures = {}
    for (rate,), terms in own.group_by("cause", maintain_order=True):
        terms = terms.with_row_index()
        kept, dropped = terms.filter("selected"), terms.filter(~pl.col("selected"))
        old = terms.join(other.filter(cause=rate), on="term", suffix="_old")
        error = style.whiskers(kept["estimate"], kept["lower"], kept["upper"])
        traces = [
            style.dots("estimate, 95%", kept["estimate"], kept["index"], style.BLUE, "circle", error_x=error),
            style.dots("dropped by selection", dropped["estimate"], dropped["index"], style.GREY, "x"),
            style.dots(_OTHER, old["estimate_old"], old["index"] + np.float64(0.25), style.RED, "square-open"),
        ]
        shown = [trace | {"hoverinfo": "x+name"} for trace in traces if trace["x"]]
        x = style.axis("effect of one unit on the log rate", rangemode="tozero")
        found |= style.by_row(f"Effects on {rate}", shown, x, _named(terms), showlegend=True)
    return found


def _baselines(model: Model) -> Figures:
    found: Figures = {}
    x = style.axis(f"{style.periods(model.spec)} since the origin")
    y = style.axis("cumulative rate, for mean terms", rangemode="tozero")
    for (rate,), points in model.baselines(centred=True).group_by("cause", maintain_order=True):
        band = style.between("95% interval", points["time"], points["lower"], points["upper"], style.BLUE, 0.2)
        estimate = style.line("estimate", points["time"], points["estimate"], style.BLUE)
        found |= style.figure(f"Baseline of {rate}", [*band, estimate], x, y)
    return found
