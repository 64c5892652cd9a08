"""Figures of a backtest's measures with their confidence intervals: by horizon, by segment, and beside another spec."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from riskcast.figures import style
from riskcast.figures.style import Figures, Trace
from riskcast.validation.report import Backtest
from riskcast.validation.segments import SegmentSummary

OTHER = "the other spec"


def by_horizon(report: Backtest, x: dict[str, Any]) -> Figures:
    summaries, horizons = report.horizons, [each.horizon for each in report.horizons]

    def figure(title: str, name: str, reference: str, values: list[float], y: dict[str, Any]) -> Figures:
        traces = [
            style.line("this model", horizons, _values(summaries, name), style.BLUE, "circle")
            | {"error_y": _error_bars(summaries, name)},
            style.line(reference, horizons, values, style.GREY, "square-open", "dash"),
        ]
        if report.comparison:
            other = _values(report.comparison.horizons, name)
            traces.append(style.line(OTHER, horizons, other, style.RED, "triangle-up-open", "dot"))
        return style.figure(title, traces, x, y)

    found = figure("AUC by horizon", "auc", "no covariates", [0.5] * len(horizons), style.axis("AUC; higher is better"))
    y = style.axis("Brier score; lower is better", rangemode="tozero")
    found |= figure("Brier score by horizon", "brier", "no covariates", _values(summaries, "baseline_brier"), y)
    if any(each.calibration_slope is not None for each in summaries):
        y = style.axis("calibration slope")
        found |= figure("Calibration slope by horizon", "calibration_slope", "perfect", [1] * len(horizons), y)
    return found


def differences(report: Backtest, x: dict[str, Any]) -> Figures:
    found: Figures = {}
    for measure, name, better in (("auc", "AUC", "above"), ("brier", "Brier score", "below")):
        rows = [each for each in report.comparison.differences if each.measure == measure] if report.comparison else []
        if rows:
            gaps = _values(rows, "difference")
            error = style.error_bars(gaps, _values(rows, "lower"), _values(rows, "upper"))
            trace = style.markers("difference", _values(rows, "horizon"), gaps, style.BLUE, "circle", error_y=error)
            y = style.axis(f"{better} 0 favours this model", rangemode="tozero")
            found |= style.figure(f"{name} minus {OTHER}'s", [trace], x, y)
    return found


def by_segment(segments: list[SegmentSummary], within: str) -> Figures:
    """Of one horizon."""
    if not segments:
        return {}
    rows = np.arange(len(segments))
    error = _error_bars(segments, "observed")
    traces: list[Trace] = [
        style.markers("observed", _values(segments, "observed"), rows, style.BLACK, "circle", error_x=error),
        style.markers("predicted", _values(segments, "predicted"), rows + 0.2, style.BLUE, "diamond-open"),
    ]
    x = style.percent_axis("event rate") | {"rangemode": "tozero"}
    names, shown = [each.segment or "(blank)" for each in segments], [each | {"hoverinfo": "x+name"} for each in traces]
    return style.row_figure(f"Segments {within}", shown, x, names, height=max(330, 130 + 28 * len(names)))


def _values(rows: Sequence[object], name: str) -> list[Any]:
    return [getattr(each, name) for each in rows]


def _error_bars(rows: Sequence[object], name: str) -> dict[str, Any]:
    return style.error_bars(*(_values(rows, name + part) for part in ("", "_lower", "_upper")))
