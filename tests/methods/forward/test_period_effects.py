"""Calendar effects, beside a dense computation with a column for each."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

import riskcast
from benchmarks.shocked_books import SPEC, tape
from riskcast.methods.forward import period_effects

MONTHS = 14
TAPE = tape(1500, MONTHS, 0.5, 0.8, 0)
PRECISION = np.linalg.inv(0.2 * 0.7 ** np.abs(np.subtract.outer(np.arange(MONTHS), np.arange(MONTHS))))


def test_estimates_and_errors_equal_those_of_a_penalised_regression_on_dummies(monkeypatch):
    monkeypatch.setattr(period_effects, "choose_precision", lambda *_: PRECISION)
    names, options = ["score", "strain", "economy"], {"penalty": "none"}
    spec = SPEC | {"horizon": 1, "covariates": [{"column": name} for name in names], "options": options}
    found = riskcast.fit(TAPE, spec).coefficients().filter(cause="default")

    rows = TAPE.with_columns(next=pl.col("status").shift(-1).over("id")).drop_nulls("next")
    x = np.column_stack([np.ones(rows.height), rows[names].to_numpy(), np.eye(MONTHS)[rows["month"]]])
    y, prior = (rows["next"] == "default").to_numpy(), block_diag(np.zeros((4, 4)), PRECISION)
    point = np.append(-5, np.zeros(MONTHS + 3))
    for _ in range(30):
        rate = np.exp(x @ point)
        slope = np.where(y, rate / np.expm1(rate), -rate)
        information = (x.T * np.where(y, slope * (slope + rate - 1), rate)) @ x + prior
        point += np.linalg.solve(information, slope @ x - prior @ point)
    scores = np.array([np.bincount(rows["id"], each * slope) for each in x.T])
    covariance = np.linalg.solve(information, np.linalg.solve(information, scores @ scores.T + 1.2 * prior).T)
    assert_allclose(found["estimate"], point[:4], atol=1e-6)
    assert_allclose(found["std_error"], np.sqrt(np.diag(covariance))[:4], rtol=1e-5)


def test_the_prior_is_the_candidates_mean_by_their_marginal_likelihoods():
    seen, noise = 0.4 * np.sin(np.arange(12)), np.diag(np.linspace(0.01, 0.1, 12))
    candidates = np.array([[sd**2 * each for sd in period_effects._SDS] for each in period_effects._candidates(12)[0]])
    weights = np.array([[multivariate_normal.pdf(seen, cov=each + noise) for each in row] for row in candidates])
    weights *= np.exp(period_effects._LOG_PRIOR)
    found = period_effects.choose_precision(np.linalg.inv(noise), np.linalg.solve(noise, seen))
    assert_allclose(np.linalg.inv(found), np.tensordot(weights / weights.sum(), candidates, 2), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"shared_steps": [0, 2]}, {"likelihood": "exact_time"}])
def test_with_no_factor_the_slopes_and_their_errors_are_nearly_the_papers(options):
    calm = tape(2500, 20, 0, 0, 1)
    own, paper = (
        riskcast.fit(calm, SPEC | {"options": options | {"shock": shock}})
        .coefficients()
        .filter(pl.col("term") != "intercept")
        for shock in ("auto", "none")
    )
    assert ((own["estimate"] - paper["estimate"]).abs() / paper["std_error"]).max() < 0.1
    assert_allclose(own["std_error"], paper["std_error"], rtol=0.02)


def test_a_long_calendar_shares_each_effect_among_neighbouring_periods(monkeypatch):
    spec = SPEC | {"horizon": 2}
    whole = riskcast.fit(TAPE, spec).coefficients().filter(pl.col("term") != "intercept")
    monkeypatch.setattr(period_effects, "MOST_EFFECTS", 5)
    shared = riskcast.fit(TAPE, spec).coefficients().filter(pl.col("term") != "intercept")
    assert 0 < ((shared["estimate"] - whole["estimate"]).abs() / whole["std_error"]).max() < 0.3
