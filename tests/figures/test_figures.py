import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import figures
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


def test_a_subject_watched_from_its_origin_is_drawn_from_there():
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
        lambda: figures.report(MODEL, backtest=MODEL),
    ],
)
def test_the_wrong_kind_of_thing_is_named(call):
    with refused("invalid_request", "Pass a"):
        call()
