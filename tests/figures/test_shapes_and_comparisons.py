"""Figures and reports of partial effects, segments and comparisons show the library's numbers."""

import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import figures
from tests import books
from tests.figures.test_figures import trace

BOOK = books.start_stop().with_columns(group=pl.when(pl.col("flag") > 0).then(pl.lit("<b>a")).otherwise(pl.lit("b")))
LINEAR = books.spec("x", end_time="stop")
SHAPED = books.spec({"column": "x", "shape": "auto"}, {"column": "group", "kind": "category"}, end_time="stop")
MODEL = riskcast.fit(BOOK, SHAPED)


@pytest.mark.parametrize("cause", [None, "payoff"])
def test_each_curve_is_drawn_with_its_band(cause):
    drawn = figures.partial_effects(MODEL, cause)
    points = MODEL.partial_effects(steps=[0]).filter(cause=cause or "default")
    number, category = points.partition_by("covariate")
    assert list(drawn) == ["x", "group"]
    assert_allclose(trace(drawn["x"], "1 period ahead").x, number["value"])
    assert_allclose(trace(drawn["x"], "1 period ahead").y, number["hazard_ratio"])
    assert_allclose(trace(drawn["x"], "1 period ahead, 95%").y, number["upper"])
    assert_allclose(trace(drawn["group"], "1 period ahead").x, category["hazard_ratio"])
    assert "&lt;b&gt;a" in drawn["group"].layout.yaxis.ticktext


def test_an_unknown_cause_is_refused():
    with books.refused("invalid_request", "no cause"):
        figures.partial_effects(MODEL, "cure")


def test_a_shaped_models_intercept_is_explained_and_not_set_beside_a_linear_ones():
    assert "every term at its mean" in figures.report(MODEL)
    beside = figures.coefficients(MODEL, riskcast.fit(BOOK, LINEAR))["intercept"]
    assert not any("compared" in each.name for each in beside.data)


def test_a_backtests_intervals_segments_and_differences_are_drawn_and_reported():
    report = riskcast.backtest(
        BOOK, LINEAR, horizons=[2], folds=2, segment="group", compare_with=books.spec(end_time="stop")
    )
    drawn, (summary,), gap = figures.backtest(report, LINEAR), report.horizons, report.comparison.differences[0]
    assert_allclose(trace(drawn["AUC by horizon"], "this model").error_y.array, summary.auc_upper - summary.auc)
    assert trace(drawn["AUC by horizon"], "the other spec").y == (0.5,)
    assert trace(drawn["AUC minus the other spec's"], "difference").y == (gap.difference,)
    assert_allclose(trace(drawn["Segments within 2 periods"], "observed").x, report.segments_frame()["observed"])
    page = figures.report(riskcast.fit(BOOK, LINEAR), backtest=report)
    assert f"{gap.lower:.3g} to {gap.upper:.3g}" in page
    assert f"{summary.calibration_slope:.3g} ({summary.calibration_slope_lower:.3g} to" in page
    assert "<td>&lt;b&gt;a</td>" in page
