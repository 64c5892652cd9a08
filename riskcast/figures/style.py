"""The traces, axes and layout that all figures share. Series differ in dash and marker as well as in colour."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from plotly.graph_objects import Figure

from riskcast.data.clock import Clock
from riskcast.data.selection import read_landmark
from riskcast.errors import InputError
from riskcast.spec import Spec

Figures = dict[str, Figure]
"""By title."""
Trace = dict[str, Any]

# Okabe and Ito's colours, which the common kinds of colour blindness tell apart.
BLUE, RED, GREEN, PINK, GREY, BLACK = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#666666", "#1b1f24"
_SERIES = ((BLUE, "circle"), (RED, "square"), (GREEN, "diamond"), (PINK, "triangle-up"), (GREY, "x"))
_MAX_LABEL_LENGTH, _MAX_MARKERS = 28, 40


def escape_label(words: object, max_length: int = 60) -> str:
    """Shortens and escapes text: plotly would take tags as markup, and a notebook would take $...$ as a formula."""
    shown = str(words)
    if len(shown) > max_length:
        shown = f"{shown[: max_length // 2]}…{shown[1 - max_length // 2 :]}"
    return html.escape(shown, quote=False).replace("$", "&#36;")


def require_type(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise InputError("invalid_request", f"Pass a {kind.__name__} from `{source}`, not a {type(value).__name__}.")


def series_style(index: int) -> tuple[str, str]:
    """A colour and a marker symbol."""
    return _SERIES[index % len(_SERIES)]


def line(name: str, x: Iterable[Any], y: Iterable[Any], colour: str, symbol: str = "", dash: str = "solid") -> Trace:
    points = _points(x, y)
    marked = {"marker": {"symbol": symbol, "size": 6}} if symbol and len(points["x"]) <= _MAX_MARKERS else {}
    style = {"mode": "lines+markers" if marked else "lines", "line": {"color": colour, "dash": dash, "width": 2}}
    return {"type": "scatter", "name": escape_label(name), **points, **style, **marked}


def markers(name: str, x: Iterable[Any], y: Iterable[Any], colour: str, symbol: str, **more: Any) -> Trace:
    marker = {"color": colour, "symbol": symbol, "size": 7}
    more["cliponaxis"] = False
    return {"type": "scatter", "name": escape_label(name), **_points(x, y), "mode": "markers", "marker": marker, **more}


def error_bars(centre: Iterable[Any], lower: Iterable[Any], upper: Iterable[Any]) -> dict[str, Any]:
    middle, low, high = (np.array(list(each), dtype=float) for each in (centre, lower, upper))
    return {"array": (high - middle).tolist(), "arrayminus": (middle - low).tolist(), "thickness": 1.2, "width": 3}


def band(
    name: str,
    x: Iterable[Any],
    lower: Iterable[Any],
    upper: Iterable[Any],
    colour: str,
    opacity: float,
    in_legend: bool = True,
) -> list[Trace]:
    fill = f"rgba({', '.join(str(int(colour[at : at + 2], 16)) for at in (1, 3, 5))}, {opacity})"
    edge = {
        "type": "scatter",
        "mode": "lines",
        "line": {"width": 0, "color": colour},
        "legendgroup": escape_label(name),
    }
    times = list(x)
    return [
        edge | _points(times, lower) | {"name": f"{escape_label(name)}, lower", "showlegend": False},
        edge
        | _points(times, upper)
        | {"name": escape_label(name), "fill": "tonexty", "fillcolor": fill, "showlegend": in_legend},
    ]


def axis(title: str, **more: Any) -> dict[str, Any]:
    label = "<br>".join(escape_label(part, 200) for part in textwrap.wrap(title, 42, max_lines=3, placeholder="…"))
    lines = {"gridcolor": "#e6e8eb", "zerolinecolor": "#9aa1a9", "automargin": True, "ticklabeloverflow": "allow"}
    return {"title": {"text": label, "standoff": 8, "font": {"size": 12}}, "hoverformat": ",.6~r", **lines, **more}


def percent_axis(title: str) -> dict[str, Any]:
    return axis(title, tickformat=".3~%", hoverformat=".3~%")


def category_axis(names: Sequence[object]) -> dict[str, Any]:
    """An axis of names at 0, 1, 2, ..., since plotly would read a name such as 2024 as a number."""
    shown = [escape_label(name, _MAX_LABEL_LENGTH) for name in names]
    return axis(
        "", tickvals=list(range(len(names))), ticktext=shown, zeroline=False, showgrid=False, ticklabelstandoff=6
    )


def integer_axis(title: str, highest: int) -> dict[str, Any]:
    return axis(title, dtick=1) if highest <= 12 else axis(title)


def period_unit(spec: Spec, count: int = 2) -> str:
    """The unit of a horizon."""
    s = "" if count == 1 else "s"
    if spec.dated:
        return f"{spec.period}{s}"
    name = spec.data.time or spec.data.end_time
    return f"unit{s} of {name}" if spec.period == 1 else f"period{s} of {spec.period:g} ({name})"


def time_axis(spec: Spec, title: str = "") -> dict[str, Any]:
    if spec.dated:
        return axis(title or "date", type="date", hoverformat="%Y-%m-%d")
    name = spec.data.time or spec.data.end_time
    return axis(f"{title} ({name})" if title else str(name), hoverformat="~f", tickformat="~f")


def period_end_axis(spec: Spec, ends: Sequence[Any], title: str = "") -> dict[str, Any]:
    """With ticks at the periods' own ends: plotly would put 30 June under "July"."""
    ticks = list(ends[:: -(-len(ends) // 3)])
    return time_axis(spec, title) | ({"tickvals": ticks, "tickformat": "%Y-%m-%d"} if spec.dated else {})


def when(time: str | float, spec: Spec) -> str:
    """A date, or a number with its column's name."""
    return time if isinstance(time, str) else f"{spec.data.time or spec.data.end_time} {time:.10g}"


def horizon_ends(spec: Spec, landmark: str | float, horizons: Sequence[int]) -> list[str | int | float]:
    """When each horizon ends, in the data's own times."""
    clock = Clock(spec)
    return list(map(clock.show, clock.after(read_landmark(landmark, clock), np.array(horizons)).tolist()))


def figure(title: str, traces: list[Trace], x: dict[str, Any], y: dict[str, Any], **layout: Any) -> Figures:
    common = {
        "template": "none",
        "title": {"text": escape_label(title, 100), "x": 0, "xref": "paper", "font": {"size": 15}},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": BLACK},
        "height": 330,
        "margin": {"l": 10, "r": 36, "t": 36, "b": 10},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "traceorder": "normal"},
        "hovermode": "x unified",
        "hoverlabel": {"namelength": -1},
    }
    return {title: Figure(traces, common | {"xaxis": x, "yaxis": y} | layout)}


def row_figure(title: str, traces: list[Trace], x: dict[str, Any], names: Sequence[object], **layout: Any) -> Figures:
    """With a row for each name, the first at the top."""
    y = category_axis(names) | {"range": [len(names) - 0.4, -0.6]}
    return figure(title, traces, x, y, **{"height": 130 + 28 * len(names), "hovermode": "closest"} | layout)


def bars(name: str, values: Iterable[Any], rows: Iterable[int], colour: str) -> Trace:
    style = {"type": "bar", "orientation": "h", "marker": {"color": colour}, "width": 0.6, "hoverinfo": "x"}
    return {"name": escape_label(name), **_points(values, rows), **style}


def _points(x: Iterable[Any], y: Iterable[Any]) -> dict[str, list[Any]]:
    return {name: each.tolist() if isinstance(each, np.ndarray) else list(each) for name, each in (("x", x), ("y", y))}
