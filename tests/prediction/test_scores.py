"""Marginal probabilities, maturities and reasons."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.methods.joint import designs

BOOK = books.start_stop(subjects=400)
COVARIATES = ("x", "flag", {"column": "grade", "kind": "category"})
MODEL = riskcast.fit(BOOK, books.spec(*COVARIATES, end_time="stop"))
LOANS = pl.DataFrame({"id": list("abcd"), "t": 2, "x": [0.3, 1.5, -1, 0], "flag": [0, 1, 0, 1], "grade": list("ABCA")})


def test_marginal_probabilities_add_up_to_f_and_conditional_ones_are_each_steps_own():
    scores = MODEL.score(LOANS, include=["marginal", "exits"])
    assert_allclose(scores.marginal.estimate.cumsum(axis=1), scores.event_probability.estimate)
    assert_allclose(
        scores.marginal.estimate[:, 1:], scores.conditional.estimate[:, 1:] * scores.still_active.estimate[:, :-1]
    )
    assert_allclose(
        scores.conditional.estimate[:, 1:], 1 - scores.survival.estimate[:, 1:] / scores.survival.estimate[:, :-1]
    )
    assert_allclose(MODEL.score(LOANS, horizons=[3], include=["marginal"]).marginal.upper, scores.marginal.upper[:, 2:])


def test_their_errors_are_the_delta_methods():
    predictor = MODEL._fitted.predictor
    sizes, axes = np.linalg.eigh(predictor.covariance)

    def both(shift, part="estimate"):
        moved = books.with_estimate(MODEL, parameters=predictor.parameters + shift.reshape(predictor.parameters.shape))
        scores = moved.score(LOANS, include=["marginal"])
        return np.array([getattr(each, part) for each in (scores.marginal, scores.conditional)])

    slopes = [(both(1e-5 * each) - both(-1e-5 * each)) / 2e-5 for each in (axes * np.sqrt(sizes.clip(0))).T]
    assert_allclose(both(0 * sizes, "std_error"), np.linalg.norm(slopes, axis=0), rtol=1e-5)


def test_a_maturity_ends_the_curves_and_gives_the_lifetime_probability():
    asked = {"horizons": range(1, 9), "tail": "flat", "include": ["marginal"]}
    full = MODEL.score(LOANS, **asked)
    ended = MODEL.score(LOANS.with_columns(due=pl.Series([4.0, 6.5, 1, None])), maturity="due", **asked)
    assert_allclose(ended.event_probability.upper[:, -1], full.event_probability.upper[range(4), [1, 4, 0, 7]])
    assert_allclose(ended.marginal.estimate.sum(axis=1), ended.event_probability.estimate[:, -1])
    assert [books.codes(each) for each in ended.subject_warnings] == [[], [], ["past_maturity"], ["no_maturity"]]


def test_a_dated_maturity_counts_the_month_that_it_falls_in():
    model = riskcast.fit(books.month_ends(books.tape(BOOK)), books.spec("x", period="month", options={"shock": "none"}))
    subjects = [
        {"id": due, "history": [{"t": "2024-01-31", "x": 0, "due": due}]} for due in ("2024-02-29", "2024-03-15")
    ]
    marginal = model.score(subjects, maturity="due", include=["marginal"]).marginal.estimate
    assert (marginal > 0).sum(axis=1).tolist() == [1, 2]


def test_at_one_period_a_reason_is_the_effect_times_the_distance_from_the_mean():
    reasons = MODEL.score(LOANS, horizons=[1], include=["reasons"]).reasons
    effect = MODEL.coefficients().filter(cause="default", step=0, term="x")["estimate"].item()
    assert reasons.covariates == ["x", "flag", "grade"]
    assert_allclose(reasons.contributions[:, 0], effect * (LOANS["x"] - BOOK["x"].mean()))


def joint_case():
    model = designs.fit(designs.design("x", "price", "marker", "walk", "late"), 600, draws=8)
    row = {"time": 3, "x": 1.5, "price": 92, "marker": 1.5, "walk": 3.5, "late": 3}
    return model, [{"id": "a", "history": [row]}, {"id": "b", "history": [row | {"late": 0}]}]


@pytest.mark.parametrize("case", [lambda: (MODEL, LOANS), joint_case], ids=["forward", "joint"])
def test_reasons_add_up_on_their_scale(case):
    model, subjects = case()
    scores = model.score(subjects, horizons=[1, 3], include=["reasons"])
    own, reference = (
        np.log(-np.log1p(-each))
        for each in (scores.event_probability.estimate[:, 1], scores.reasons.reference_probability)
    )
    assert_allclose(scores.reasons.contributions.sum(axis=1), own - reference)
    assert_allclose(reference, reference[0])
    if case is joint_case:
        assert (scores.reasons.contributions[0] > 0).all()
        assert scores.reasons.contributions[1, -1] == pytest.approx(0, abs=1e-9)


def test_with_no_covariates_there_are_no_reasons():
    scores = riskcast.fit(BOOK, books.spec(end_time="stop")).score(LOANS, include=["reasons"])
    assert scores.reasons.contributions.shape == (4, 0)
    assert_allclose(scores.reasons.reference_probability, scores.event_probability.estimate[:, -1])
