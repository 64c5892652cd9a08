"""Figures of a backtest on a master scale."""

import numpy as np

from riskcast.figures import style
from riskcast.figures.style import Figures
from riskcast.validation.grade_windows import ENDINGS
from riskcast.validation.grading import Grading
from riskcast.validation.report import Backtest


def grades(report: Backtest) -> Figures:
    """Plot a backtest by grade: each grade's mean PD beside its default rate, and the migration matrix.

    Parameters
    ----------
    report : Backtest
        The result of `riskcast.backtest`, for a spec with a `master_scale`.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by title. There are none if the backtest has no results by grade.

    Examples
    --------
    >>> from riskcast import figures
    >>> scale = {"grades": [{"name": "low", "up_to": 0.1}, {"name": "high", "up_to": 1.0}], "horizon": 4}
    >>> spec = examples.pbc_spec() | {"master_scale": scale}
    >>> list(figures.grades(riskcast.backtest(examples.pbc(), spec, landmarks=[365], horizons=[4], folds=2)))
    ['PD and observed rate by grade', 'Migration between grades']
    """
    style.require_type(report, Backtest, "backtest")
    return _rates(report.grading) | _migration(report.grading) if report.grading else {}


def _rates(grading: Grading) -> Figures:
    predicted, observed, lower, upper = (
        [getattr(each, name) for each in grading.grades]
        for name in ("predicted", "observed", "observed_lower", "observed_upper")
    )
    rows, error = np.arange(len(predicted)), style.error_bars(observed, lower, upper)
    traces = [
        style.markers("observed", observed, rows, style.BLACK, "circle", error_x=error, hoverinfo="x+name"),
        style.markers("mean PD", predicted, rows + 0.2, style.BLUE, "diamond-open", hoverinfo="x+name"),
    ]
    x, names = style.percent_axis("event rate") | {"rangemode": "tozero"}, [each.grade for each in grading.grades]
    return style.row_figure("PD and observed rate by grade", traces, x, names, height=_height(grading))


def _migration(grading: Grading) -> Figures:
    names = [each.grade for each in grading.migration]
    trace = {
        "type": "heatmap",
        "z": [each.shares or [np.nan] * len(each.counts) for each in grading.migration],
        "zmin": 0,
        "zmax": 1,
        "colorscale": [[0, "#ffffff"], [1, style.BLUE]],
        "colorbar": {"tickformat": ".0%", "thickness": 12},
        "hovertemplate": "%{z:.3~%}<extra></extra>",
        "hoverongaps": False,
    }
    x = style.category_axis([*names, *ENDINGS]) | {"title": {"text": "at the end of the horizon"}}
    return style.row_figure("Migration between grades", [trace], x, names, height=_height(grading))


def _height(grading: Grading) -> int:
    return max(330, 130 + 28 * len(grading.grades))
