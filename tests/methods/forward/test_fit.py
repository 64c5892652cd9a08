"""The fit against statsmodels, and against a general optimiser where statsmodels has no prior."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import riskcast
from riskcast.methods.forward import risk_sets
from tests import books

CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


def glm(rows, family=CLOGLOG):
    design = sm.add_constant(rows["x", "flag"].to_numpy())
    model = sm.GLM(rows["y"].to_numpy(), design, family, offset=np.log(rows["exposure"].to_numpy()))
    groups = rows["id"].str.slice(1).cast(pl.Int64).to_numpy()
    return model.fit(method="newton", cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}), groups


def fit(book, exits=1, horizon=3, **options):
    return riskcast.fit(book, books.spec("x", "flag", exits=exits, horizon=horizon, end_time="stop", options=options))


@pytest.mark.parametrize("likelihood", ["grouped", "exact_time"])
@pytest.mark.parametrize("ties", ["event_first", "exit_first"])
@pytest.mark.parametrize("exits", [0, 2])
def test_each_cause_and_step_is_the_glm_that_statsmodels_fits(exits, ties, likelihood):
    book = books.start_stop(subjects=300, exits=exits, whole_periods=False)
    model = fit(book, exits, penalty="none", ties=ties, likelihood=likelihood)
    order = list(books.CAUSES[: 1 + exits])[:: 1 if ties == "event_first" else -1]
    exact = likelihood == "exact_time"
    found = model.coefficients().partition_by("cause", "step", as_dict=True)
    assert len(found) == 3 * (1 + exits)
    for (cause, step), ours in found.items():
        theirs, _ = glm(books.risk_set(book, cause, step, order, exact), sm.families.Poisson() if exact else CLOGLOG)
        assert_allclose(ours["estimate"], theirs.params, atol=1e-6)
        assert_allclose(ours["std_error"], theirs.bse, rtol=1e-5)


def test_the_covariance_across_steps_and_causes_is_that_of_statsmodels_influence_functions():
    book = books.start_stop(whole_periods=False)
    predictor = fit(book, penalty="none")._fitted.predictor.estimate
    influence = []
    for cause in ("default", "payoff"):
        for step in range(3):
            theirs, groups = glm(books.risk_set(book, cause, step, ["default", "payoff"]))
            scores = np.zeros((200, 3))
            np.add.at(scores, groups, theirs.model.score_obs(theirs.params))
            influence.append(scores @ np.linalg.inv(-theirs.model.hessian(theirs.params, observed=True)))
    change = block_diag(*[predictor.basis.to_user_units()] * 6)
    assert_allclose(change @ predictor.covariance @ change.T, np.hstack(influence).T @ np.hstack(influence), atol=1e-7)


def test_shared_steps_are_one_glm_on_their_pooled_rows():
    book = books.start_stop(whole_periods=False)
    model = fit(book, horizon=5, penalty="none", shared_steps=[0, 1, 4])
    theirs, _ = glm(pl.concat(books.risk_set(book, "payoff", step, ["default", "payoff"]) for step in (1, 2, 3)))
    for step in (1, 2, 3):
        ours = model.coefficients().filter(cause="payoff", step=step)
        assert_allclose(ours["estimate"], theirs.params, atol=1e-6)
        assert_allclose(ours["std_error"], theirs.bse, rtol=1e-5)


def test_the_prior_is_normal_on_whitened_and_on_unscaled_binary_terms():
    book = books.start_stop(subjects=40).with_columns(near_x=5 * pl.col("x") + pl.col("t") / 3)
    spec = books.spec("x", "near_x", "flag", horizon=1, end_time="stop", options={"covariance": "plain"})
    model = riskcast.fit(book, spec)
    rows = books.risk_set(book, "default", 0, ["default", "payoff"])
    design, happened = sm.add_constant(rows["x", "near_x", "flag"].to_numpy()), rows["y"].to_numpy() == 1
    precision = block_diag(0, np.cov(design[:, 1:3].T, bias=True), 1) / 2.5**2

    def by_subject(beta):
        rate = np.exp(design @ beta)
        subject = rows["id"].rank("dense").to_numpy()
        return np.bincount(subject, np.where(happened, np.log(-np.expm1(-rate)), -rate))

    def loss(beta):
        return beta @ precision @ beta / 2 - by_subject(beta).sum()

    best = minimize(loss, np.zeros(4), method="BFGS", jac="3-point", tol=1e-9).x
    scores, bread = approx_fprime(best, by_subject, centered=True), np.linalg.inv(approx_hess(best, loss))
    ours = model.coefficients().filter(cause="default")
    assert_allclose(ours["estimate"], best, atol=1e-5)
    assert_allclose(ours["std_error"], np.sqrt(np.diag(bread @ (scores.T @ scores + precision) @ bread)), rtol=1e-3)


@pytest.mark.slow
def test_the_adjusted_covariance_is_close_to_leaving_each_subject_out():
    book = books.start_stop(subjects=100)
    plain, adjusted = (books.estimates(fit(book, penalty="none", covariance=kind)) for kind in ("plain", "adjusted"))
    without = [books.estimates(fit(book.filter(pl.col("id") != f"s{at}"), penalty="none")) for at in range(100)]
    jackknife = np.sqrt(((np.array(without)[..., 0] - plain[:, 0]) ** 2).sum(axis=0))
    assert_allclose(adjusted[:, 0], plain[:, 0])
    assert np.abs(adjusted[:, 1] / jackknife - 1).mean() < np.abs(plain[:, 1] / jackknife - 1).mean() / 2


@pytest.mark.parametrize("sampled", [1, 8, 1000])
def test_tiles_threads_and_a_start_from_a_sample_change_nothing(monkeypatch, sampled):
    """The sample of one tile has no survivor of the rare kind, so that search fails and starts again. A search
    ends within 1e-5 standard errors of the optimum."""
    book = books.start_stop(whole_periods=False).with_columns(rare=(pl.len().over("id") - 4).abs() > 2)
    spec = books.spec("x", "rare", end_time="stop", options={"penalty": "none"})
    whole = riskcast.fit(book, spec)._fitted.predictor.estimate
    monkeypatch.setattr(risk_sets, "_CELLS_PER_TILE", 1)
    monkeypatch.setattr(risk_sets, "_FEWEST_PER_TILE", 20)
    monkeypatch.setattr("riskcast.methods.forward.fit._TILES_SAMPLED", sampled)
    chunked = riskcast.fit(book, spec)._fitted.predictor.estimate
    assert_allclose(chunked.parameters, whole.parameters, atol=1e-6)
    assert_allclose(chunked.covariance, whole.covariance, atol=1e-6)


def test_progress_rises_to_one_and_can_stop_the_fit():
    book, spec, shares = books.start_stop(), books.spec("x", end_time="stop"), []
    riskcast.fit(book, spec, progress=lambda share, stage: shares.append(share))
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)

    def stop(share, stage):
        if stage == "fitting":
            raise TimeoutError

    with pytest.raises(TimeoutError):
        riskcast.fit(book, spec, progress=stop)
