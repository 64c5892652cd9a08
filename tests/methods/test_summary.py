"""`Model.summary()` against statsmodels and closed forms."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

import riskcast
from tests import books
from tests.methods.joint import designs

MEASURES = ["estimate", "std_error", "hazard_ratio", "lower", "upper", "p_value"]
PLAN = designs.design("x", "flag", exits=False, exact_times=True)
ROWS = riskcast.simulate(PLAN, 500).with_columns(noise=(pl.col("id") % 7).cast(float))


def table_of(glm):
    return np.column_stack([glm.params, glm.bse, np.exp(glm.params), np.exp(glm.conf_int()), glm.pvalues])


def fit_joint(*columns, **options):
    spec = designs.spec(PLAN, penalty="none", baseline=1, **options)
    return riskcast.fit(ROWS, spec | {"covariates": [{"column": each} for each in columns]})


def poisson_table(*columns):
    """With constant covariates and one baseline piece, the joint model is a Poisson regression."""
    ends = ROWS.group_by("id").last()
    events, design = (ends["status"] == "default").to_numpy() * 1.0, sm.add_constant(ends[list(columns)].to_numpy())
    return table_of(sm.GLM(events, design, sm.families.Poisson(), exposure=ends["time"].to_numpy()).fit())[1:]


def test_forward_intensity_matches_a_clustered_glm_at_each_cause_and_step():
    book = books.start_stop(subjects=300)
    summary = riskcast.fit(book, books.spec("x", "flag", end_time="stop", options={"penalty": "none"})).summary()
    assert summary.columns == ["cause", "step", "term", *MEASURES]
    assert summary.height == 2 * 3 * 3
    for (cause, step), found in summary.group_by("cause", "step"):
        rows = books.risk_set(book, cause, step, ["default", "payoff"])
        family = sm.families.Binomial(sm.families.links.CLogLog())
        glm = sm.GLM(rows["y"].to_numpy(), sm.add_constant(rows["x", "flag"].to_numpy()), family)
        clusters = {"groups": rows["id"].rank("dense").to_numpy().astype(int), "use_correction": False}
        expected = table_of(glm.fit(method="newton", cov_type="cluster", cov_kwds=clusters))
        assert_allclose(found[MEASURES], expected, rtol=1e-4, atol=1e-12)


def test_a_joint_model_matches_a_poisson_glm():
    summary = fit_joint("x", "flag", "noise").summary()
    assert summary.columns == ["cause", "step", "term", *MEASURES]
    assert_allclose(summary[MEASURES], poisson_table("x", "flag", "noise"), rtol=1e-3, atol=1e-9)


def test_a_term_that_the_lasso_drops_has_a_ratio_of_one_and_no_test():
    summary = fit_joint("x", "noise", selection="adaptive_lasso").summary()[MEASURES]
    assert summary.row(1) == (0, None, 1, None, None, None)
    assert_allclose(summary[:1], poisson_table("x"), rtol=1e-3, atol=1e-9)


def test_a_bootstrap_gives_percentile_limits_and_tests_by_its_own_error():
    model = fit_joint("flag", bootstrap=50)
    (found,) = model.summary().rows(named=True)
    predictor = model._fitted.predictor
    at = predictor.structure.effects.item()
    resamples = predictor.estimate.resamples[:, at] * found["estimate"] / predictor.parameters[at]
    assert_allclose([found["lower"], found["upper"]], np.exp(np.quantile(resamples, [0.025, 0.975])))
    assert found["p_value"] == pytest.approx(2 * norm.sf(abs(found["estimate"]) / resamples.std(ddof=1)))
    assert found["std_error"] == pytest.approx(poisson_table("flag")[0, 1], rel=0.3)


def test_a_ratio_too_large_for_a_float_is_null_and_keeps_its_test():
    book, spec = books.start_stop(), books.spec("x", end_time="stop")
    usual, tiny = (
        riskcast.fit(frame, spec).summary().filter(cause="default", step=0, term="x").row(0, named=True)
        for frame in (book, book.with_columns(pl.col("x") * 1e-9))
    )
    assert (tiny["hazard_ratio"], tiny["lower"], tiny["upper"]) == (None, None, None)
    assert tiny["p_value"] == pytest.approx(usual["p_value"], rel=1e-5, abs=0)
