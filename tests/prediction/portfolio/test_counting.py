from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.stats import binom, norm, poisson_binom

import riskcast
from tests import books
from tests.books import codes, refused

BOOK = books.start_stop(subjects=300)
MODEL = riskcast.fit(BOOK, books.spec("x", end_time="stop"))
TAPE = books.month_ends(books.tape(BOOK))
DATED = riskcast.fit(TAPE, books.spec("x", period="month"))


def test_with_known_parameters_the_count_is_poisson_binomial():
    certain = books.with_estimate(MODEL, covariance=0 * MODEL._fitted.predictor.covariance)
    events = certain.portfolio(BOOK, landmark=3, draws=20_000).events
    chances = MODEL.score(BOOK, landmark=3, at_risk_only=True).event_probability.estimate
    for at, column in enumerate(chances.T):
        cumulative = poisson_binom(column).cdf(np.arange(len(column) + 1))
        for limit, tail in ((events.lower[at], 0.025), (events.upper[at], 0.975)):
            assert cumulative[limit - 1] - 0.004 < tail <= cumulative[limit] + 0.004


def test_parameter_uncertainty_mixes_the_binomial_over_the_estimates_normal():
    model = riskcast.fit(BOOK, books.spec(horizon=1, end_time="stop"))
    estimate, error = model.coefficients().row(0)[3:]
    chances = -np.expm1(-np.exp(norm.ppf(np.linspace(0.0005, 0.9995, 1000), estimate, error)))
    cumulative = binom.cdf(np.arange(2001)[:, None], 2000, chances).mean(axis=1)
    events = model.portfolio(pl.DataFrame({"id": range(2000), "t": 0}), at_risk_only=False, draws=20_000).events
    assert [events.lower[0], events.upper[0]] == pytest.approx(np.searchsorted(cumulative, [0.025, 0.975]), abs=2)
    assert events.upper[0] > binom.ppf(0.975, 2000, chances[500]) + 15


def test_the_seed_fixes_the_answer_whichever_horizons_are_asked():
    def upper(**options):
        return MODEL.portfolio(BOOK, landmark=3, draws=100, method="resample", **options).events.upper.tolist()

    assert upper(seed=4, horizons=[2]) == upper(seed=4)[1:2]
    assert len({tuple(upper(seed=seed)) for seed in range(5)}) > 1


def test_those_at_risk_have_entered_and_not_yet_closed():
    ends = BOOK.group_by("id").agg(pl.col("t").min(), pl.col("stop", "status").last())
    expected = ends.filter(
        pl.col("t") <= 2, (pl.col("stop") > 2) | ((pl.col("stop") == 2) & (pl.col("status") == "current"))
    )
    assert set(MODEL.score(BOOK, landmark=2, at_risk_only=True).ids) == set(expected["id"])
    assert MODEL.portfolio(BOOK, landmark=2).subject_count == expected.height


def test_a_calendar_defaults_to_the_latest_date_and_an_age_clock_needs_a_landmark():
    known = TAPE.filter(pl.col("t") <= date(2024, 4, 30))
    latest = DATED.portfolio(known)
    assert latest.landmark == "2024-04-30"
    assert latest.subject_count == known.filter(t=date(2024, 4, 30), status="current").height
    assert latest.to_frame().equals(DATED.portfolio(TAPE, landmark="2024-04").to_frame())
    assert codes(latest.warnings) == ["censored_before_landmark"]
    with refused("landmark_required"):
        MODEL.portfolio(BOOK)


def test_a_loan_stays_in_the_book_until_its_next_report_is_due():
    def row(name, day):
        return {"id": name, "t": day, "status": "current", "x": 0.0}

    book = pl.DataFrame([row("early", "2024-05-03"), row("late", "2024-05-28"), row("gone", "2024-04-20")])
    assert DATED.score(book, at_risk_only=True).ids == ["early", "late"]


def test_an_empty_risk_set_and_too_much_work_are_refused():
    with refused("nobody_at_risk", "2023-11-30"):
        DATED.portfolio(TAPE, landmark="2031-01-31")
    with refused("too_large", "draws"):
        MODEL.portfolio(BOOK, landmark=3, method="resample", draws=200_000, horizons=[600], tail="flat")


def test_subjects_warnings_are_pooled():
    subjects = [{"id": at, "history": [{"t": at, "x": x}]} for at, x in enumerate([0, None, None])]
    portfolio = MODEL.portfolio(subjects)
    assert portfolio.landmark is None
    assert portfolio.warnings[-1].detail.startswith("2 subjects, such as 1: 'x' has no value")


def test_on_a_calendar_nothing_after_the_landmark_decides_who_counts():
    april = date(2024, 4, 30)
    gappy = TAPE.filter((pl.col("t") != april) | (pl.col("x") > 0))
    spoilt = gappy.with_columns(status=pl.when(pl.col("t") > april).then(pl.lit("unheard of")).otherwise("status"))
    known = DATED.score(gappy.filter(pl.col("t") <= april), landmark=april, at_risk_only=True)
    assert DATED.score(spoilt, landmark=april, at_risk_only=True).to_frame().equals(known.to_frame())


def test_a_date_as_landmark_takes_in_that_days_timestamped_rows():
    evenings = TAPE.with_columns(pl.col("t").cast(pl.Datetime).dt.offset_by("18h"))
    for at_risk_only in (True, False):
        one, other = (DATED.score(rows, landmark="2024-04-30", at_risk_only=at_risk_only) for rows in (evenings, TAPE))
        assert one.to_frame().equals(other.to_frame())


def test_a_stray_latest_date_and_a_repeated_subject_do_not_pass_unremarked():
    stray = pl.concat([TAPE, TAPE.head(1).with_columns(id=pl.lit("stray"), t=date(2031, 1, 31))])
    assert "sparse_landmark" in codes(DATED.portfolio(stray).warnings)
    with refused("repeated_id", "'a'"):
        MODEL.portfolio(books.one({"t": 0, "x": 0}) * 2)
