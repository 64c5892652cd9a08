"""The credit cycle, and the last-window rule, in figures and in the report."""

from dataclasses import asdict

import numpy as np
import pytest
from pydantic import TypeAdapter

import riskcast
from benchmarks import shocked_books
from riskcast import figures
from tests import books
from tests.figures.test_figures import MODEL as WITHOUT_CYCLE
from tests.figures.test_figures import trace

NUMBERED = shocked_books.tape_under(np.log(np.repeat([1, 0.01, 4], [15, 4, 6])), 1500, np.random.default_rng(0))
TAPE = books.month_ends(NUMBERED.rename({"month": "t"}))
SPEC = shocked_books.SPEC | {"period": "month", "data": shocked_books.SPEC["data"] | {"time": "t"}}
MODEL = riskcast.fit(TAPE, SPEC)


@pytest.fixture(scope="module")
def backtest():
    return riskcast.backtest(TAPE, SPEC, landmarks=["2025-01-31", "2025-07-31"], horizons=[1, 3])


def test_the_cycle_is_drawn_on_its_dates_with_its_forecast_after_the_data():
    drawn = figures.cycle(MODEL)
    assert list(drawn) == ["Credit cycle of default", "Credit cycle of payoff"]
    figure, points = drawn["Credit cycle of default"], [at for at in MODEL.diagnostics.cycle if at.cause == "default"]
    level, forecast = trace(figure, "level"), trace(figure, "forecast")
    assert (level.x[-1], forecast.x[0]) == ("2025-11-30", "2025-12-31")
    assert [*level.y, *forecast.y] == [each.estimate for each in points]
    assert [*trace(figure, "95% interval").y, *trace(figure, "95% forecast").y] == [each.upper for each in points]
    assert trace(figure, "50% forecast, lower").y[-1] == points[-1].lower_quartile
    assert set(trace(figure, "long-run average").y) == {1}


def test_a_period_with_no_outcome_is_marked_although_the_scale_is_logarithmic():
    figure = figures.cycle(MODEL)["Credit cycle of default"]
    with_defaults = {str(each) for each in TAPE.filter(status="default")["t"]}
    assert set(trace(figure, "observed").x) == with_defaults
    assert set(trace(figure, "none observed").x) == set(trace(figure, "level").x) - with_defaults != set()


def test_a_model_with_no_cycle_has_no_figure_or_section_of_one():
    assert figures.cycle(WITHOUT_CYCLE) == {}
    assert "<h2>Credit cycle" not in figures.report(WITHOUT_CYCLE)


def test_a_backtest_shows_the_last_window_rule_beside_the_model(backtest):
    drawn, rule = figures.backtest(backtest, SPEC), "last-window rule"
    assert list(trace(drawn["Events within 3 months"], rule).y) == [at.rule_expected for at in backtest.trials[1::2]]
    for title, name in (("Quantile score by horizon", "quantile_score"), ("Interval width by horizon", "width")):
        assert list(trace(drawn[title], "this model").y) == backtest.to_frame()[name].to_list()
        assert list(trace(drawn[title], rule).y) == backtest.to_frame()[f"rule_{name}"].to_list()
    assert f"<td>{backtest.horizons[1].rule_quantile_score:.3g}</td>" in figures.report(MODEL, backtest=backtest)


def test_a_backtest_stored_without_the_rule_or_quantile_scores_is_still_shown(backtest):
    stored = asdict(backtest)
    for row in stored["horizons"] + stored["trials"]:
        for name in [name for name in row if name.startswith(("rule_", "quantile_score", "width"))]:
            del row[name]
    page = figures.report(MODEL, backtest=TypeAdapter(riskcast.Backtest).validate_python(stored))
    assert "Events within 3 months" in page
    assert "last-window rule" not in page
    assert "quantile score" not in page
