from itertools import product

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import riskcast
from riskcast.methods.joint.lasso import adaptive_lasso, lasso_path
from tests.methods.joint import designs

DESIGN = designs.design("x", "flag", "late", at_end=["late"])


def regression(seed):
    random = np.random.default_rng(seed)
    terms = random.normal(size=(200, 6)) + 0.5 * random.normal(size=(200, 1))
    return terms, terms @ [1, 0, -0.6, 0, 0.4, 0] + random.normal(size=200)


def test_the_path_is_statsmodels_weighted_lasso():
    terms, response = regression(0)
    estimates = sm.OLS(response, terms).fit().params
    penalties = np.array([0.1, 3, 40])
    path = lasso_path(terms.T @ terms * np.outer(estimates, estimates), penalties) * estimates
    for found, penalty in zip(path, penalties, strict=True):
        weights = penalty / np.abs(estimates) / len(response)
        assert_allclose(found, sm.OLS(response, terms).fit_regularized(alpha=weights, maxiter=500).params, atol=1e-5)


def test_with_clear_effects_the_choice_is_the_best_subset_by_bic():
    for seed in range(5):
        terms, response = regression(seed)

        def bic(kept, terms=terms, response=response):
            return sm.OLS(response, terms[:, list(kept)]).fit().ssr + sum(kept) * np.log(200)

        best = min(filter(any, product([False, True], repeat=6)), key=bic)
        found = adaptive_lasso(sm.OLS(response, terms).fit().params, np.linalg.inv(terms.T @ terms), 200)
        assert tuple(found) == best


def test_what_is_kept_is_refitted_without_the_rest():
    design = designs.design("x", exits=False)
    rows = riskcast.simulate(design, 600).with_columns(null=(pl.col("id") % 7).cast(float))
    spec = designs.spec(design, selection="adaptive_lasso")
    model = riskcast.fit(rows, spec | {"covariates": [*spec["covariates"], {"column": "null"}]})
    kept, dropped = model.coefficients().rows(named=True)
    alone = riskcast.fit(rows, design.spec()).coefficients().row(0, named=True)
    assert_allclose([kept["estimate"], kept["std_error"]], [alone["estimate"], alone["std_error"]], rtol=1e-4)
    assert (dropped["selected"], dropped["estimate"], dropped["std_error"]) == (False, 0, None)
    assert "after_selection" in designs.codes(model.warnings)


@pytest.fixture(scope="module")
def model():
    return designs.fit(DESIGN, 300, selection="adaptive_lasso", bootstrap=50)


def test_exits_keep_their_terms(model):
    assert model.coefficients().filter(cause="payoff")["selected"].all()


def test_resamples_repeat_the_selection(model):
    assert (model.coefficients().filter(~pl.col("selected"))["std_error"] > 0).any()
    assert "after_selection" not in designs.codes(model.warnings)
