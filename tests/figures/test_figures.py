import html
import math
import re

import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import riskcast
from riskcast import figures
from riskcast.figures.pages import environment, ratio
from tests import books
from tests.books import refused

BOOK = books.start_stop().with_columns(pl.col("id").str.slice(1).cast(pl.Float64))
SPEC = books.spec("x", end_time="stop")
MODEL = riskcast.fit(BOOK, SPEC)


def trace(figure, name):
    return next(each for each in figure.data if each.name == name)


def test_a_portfolios_horizons_are_drawn_in_order():
    answer = MODEL.portfolio(BOOK, landmark=2, horizons=[3, 1, 2])
    (figure,) = figures.portfolio(answer, SPEC).values()
    assert trace(figure, "predicted").x == (3, 4, 5)
    assert_allclose(trace(figure, "predicted").y, sorted(answer.events.expected))


def test_a_subject_observed_from_its_origin_is_drawn_from_there():
    ends = BOOK.group_by("id", maintain_order=True).last()
    spec = books.spec({"column": "flag", "process": "constant"}, time="stop", entry="origin")
    model, closed = riskcast.fit(ends, spec), ends.filter(status="default").row(0, named=True)
    drawn = trace(figures.subject(model, ends, closed["id"])["F: the chance of default"], "this subject")
    assert drawn.x == (0, 1, 2, 3)
    assert_allclose(
        drawn.y[1:], model.score(books.one({"stop": 0, "flag": closed["flag"]})).event_probability.estimate[0]
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: figures.coefficients("model.riskcast"),
        lambda: figures.subject(None, BOOK, 1),
        lambda: figures.portfolio(MODEL, SPEC),
        lambda: figures.backtest(MODEL, SPEC),
        lambda: figures.drift(MODEL),
        lambda: figures.cycle(SPEC),
        lambda: figures.report(MODEL, backtest=MODEL),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused(call):
    with refused("invalid_request", "Pass a"):
        call()


def coefficient_rows(page):
    """The rows of the page's coefficient table, each by its headings."""
    table = re.search(r'aria-label="Coefficients".*?</table>', page, re.DOTALL)[0]
    headings, *rows = (re.findall(r"<t[hd]\b.*?>(.*?)</t[hd]>", row) for row in table.split("<tr>")[1:])
    return [dict(zip(headings, map(html.unescape, row), strict=True)) for row in rows]


def test_the_report_gives_each_coefficients_hazard_ratio_limits_and_p_value():
    rows = coefficient_rows(figures.report(MODEL))
    for row, own in zip(rows, MODEL.coefficients().iter_rows(named=True), strict=True):
        assert (row["cause"], row["term"], int(row["periods ahead"])) == (own["cause"], own["term"], own["step"] + 1)
        shown = [row["hazard ratio"], *row["95% interval of the ratio"].split(" to ")]
        expected = [math.exp(own["estimate"] + z * own["std_error"]) for z in (0, -1.96, 1.96)]
        assert_allclose(list(map(float, shown)), expected, rtol=1e-3)
        p_value = 2 * norm.sf(abs(own["estimate"] / own["std_error"]))
        assert row["p-value"] == ("< 0.001" if p_value < 0.001 else f"{p_value:.3f}")
    assert {row["p-value"] == "< 0.001" for row in rows} == {True, False}


def test_an_effect_dropped_by_selection_shows_no_limits_or_p_value(monkeypatch):
    dropped = MODEL.coefficients().with_columns(estimate=0.0, selected=False)
    unknown = dict.fromkeys(["std_error", "lower", "upper"], pl.lit(None, pl.Float64))
    monkeypatch.setattr(riskcast.Model, "coefficients", lambda self: dropped.with_columns(**unknown))
    row = coefficient_rows(environment().get_template("parts.html").module.coefficient_table(MODEL))[0]
    assert list(row.values())[-3:] == ["1", "dropped by selection", "—"]


@pytest.mark.parametrize(
    ("value", "shown"), [(2.34567, "2.346"), (1.0000234, "1.000023"), (0.9999766, "0.9999766"), (1, "1"), (None, "—")]
)
def test_a_hazard_ratio_is_never_rounded_to_one(value, shown):
    assert ratio(value) == shown
