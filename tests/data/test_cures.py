"""Subjects that recover are at risk again, and their spells count as one subject in the errors."""

from functools import cache

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.books import codes

GOOD = 2
NAMES = {"C": "current", "D": "default", "P": "payoff"}


@cache
def tape():
    """Some loans are far frailer than others, so that their spells resemble each other."""
    random, rows = np.random.default_rng(0), []
    for loan in range(400):
        flag, frailty, status = loan % 2, random.lognormal(0, 1.2), "current"
        for month in range(40):
            rows.append({"id": loan, "t": month, "status": status, "flag": flag})
            chance = 0.4 if status == "default" else 1 - np.exp(-0.04 * frailty * (1 + flag))
            status = "default" if random.random() < chance else "current"
    return pl.DataFrame(rows)


@cache
def months_at_risk():
    rows = []
    for (loan,), own in tape().group_by("id"):
        status, good = own["status"].to_list(), GOOD
        for month in range(len(status) - 1):
            good = 0 if status[month] == "default" else good + 1
            if good >= GOOD:
                rows.append({"id": loan, "flag": loan % 2, "y": status[month + 1] == "default"})
    return pl.DataFrame(rows)


def layout(name):
    if name == "tape":
        return tape(), {}
    ahead = tape().with_columns(pl.col("status").shift(-1).over("id"), stop=pl.col("t") + 1).drop_nulls()
    return ahead, {"status_lead": 1} if name == "lead" else {"end_time": "stop"}


@pytest.mark.parametrize("name", ["tape", "lead", "start_stop"])
def test_the_fit_is_a_regression_on_the_months_at_risk_with_errors_clustered_by_subject(name):
    (table, data), options = layout(name), {"penalty": "none", "covariance": "plain"}
    model = riskcast.fit(table, books.spec("flag", exits=0, horizon=1, options=options, cure_after=GOOD, **data))
    rows = months_at_risk()
    regression = sm.GLM(
        rows["y"].to_numpy(),
        sm.add_constant(rows["flag"].to_numpy()),
        sm.families.Binomial(sm.families.links.CLogLog()),
    )
    clustered = regression.fit(cov_type="cluster", cov_kwds={"groups": rows["id"].to_numpy(), "use_correction": False})
    assert_allclose(books.estimates(model), np.c_[clustered.params, clustered.bse], rtol=1e-5)
    assert (clustered.bse > 1.5 * regression.fit().bse).all()
    data = model.diagnostics.data
    assert (data.subjects, data.person_periods, data.outcomes[0].count) == (400, len(rows), rows["y"].sum())
    assert "rows_after_outcome" not in codes(model.warnings)


def test_a_shaped_fit_clusters_by_subject_too():
    specs = (
        books.spec({"column": "flag"} | shape, exits=0, horizon=1, cure_after=GOOD) for shape in ({}, {"shape": "auto"})
    )
    plain, shaped = (riskcast.fit(tape(), each).score(books.one({"t": 0, "flag": 0})) for each in specs)
    assert_allclose(shaped.event_probability.std_error, plain.event_probability.std_error, rtol=0.2)


def loans(**histories):
    rows = [(name, at, NAMES[letter], 0) for name, own in histories.items() for at, letter in enumerate(own)]
    return pl.DataFrame(rows, ["id", "t", "status", "flag"], orient="row")


BOOK = loans(clean="CCCCCC", cured="CDDCCC", probation="CCCCDC", relapsed="CDCCCD", paid="CDCCP", gone="CDPCCC")


@pytest.mark.parametrize("at_risk_only", [False, True])
def test_a_cured_subject_is_scored_and_one_on_probation_is_named(at_risk_only):
    model = riskcast.fit(tape(), books.spec("flag", cure_after=GOOD))
    scores = model.score(BOOK, landmark=5, at_risk_only=at_risk_only)
    assert (scores.ids, scores.subject_warnings) == (["clean", "cured"], [[], []])
    assert "('probation'). They are at risk again after 2 active periods" in scores.warnings[-1].detail


@pytest.mark.parametrize("at_risk_only", [False, True])
def test_without_cures_a_subject_that_is_active_again_is_named_as_left_out(at_risk_only):
    model = riskcast.fit(tape(), books.spec("flag"))
    assert "`data.cure_after`" in next(each.detail for each in model.warnings if each.code == "rows_after_outcome")
    scores = model.score(BOOK, landmark=5, at_risk_only=at_risk_only)
    assert (scores.ids, codes(scores.warnings)[-1]) == (["clean"], "active_again")
    assert "('cured', 'probation')" in scores.warnings[-1].detail


def test_a_later_spell_looks_back_over_the_rows_before_it():
    table = tape().with_columns(was_late=pl.col("status") == "default")
    level = {"name": "recent", "column": "was_late", "summary": "level", "window": 6}
    by_hand = table.with_columns(recent=pl.col("was_late").rolling_mean(6, min_samples=1).over("id"))
    model, twin = (riskcast.fit(by_hand, books.spec(each, exits=0, cure_after=GOOD)) for each in (level, "recent"))
    assert_allclose(books.estimates(model), books.estimates(twin), rtol=1e-7)


def test_a_backtest_counts_the_events_of_cured_subjects():
    fields = books.spec("flag", exits=0, horizon=1, cure_after=GOOD, clock="calendar", options={"shock": "none"})
    trial = riskcast.backtest(tape(), fields, landmarks=[30]).to_frame().row(0, named=True)
    wide = tape().pivot("t", index="id", values="status").filter(pl.col("29") == "current", pl.col("30") == "current")
    assert trial["events"] == (wide["31"] == "default").sum()
