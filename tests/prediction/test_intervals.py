import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm

import riskcast
from benchmarks import forward_coverage
from riskcast.prediction.intervals import band_critical_value
from tests import books
from tests.books import codes, refused

MODEL = riskcast.fit(books.start_stop(), books.spec("x", end_time="stop"))
SUBJECT = books.one({"t": 0, "x": 1})


def test_limits_are_symmetric_on_the_log_log_scale():
    survival = MODEL.score(SUBJECT, level=0.8).survival
    error = survival.std_error / (survival.estimate * -np.log(survival.estimate))
    assert_allclose(survival.lower, survival.estimate ** np.exp(norm.ppf(0.9) * error))
    assert_allclose(survival.upper, survival.estimate ** np.exp(-norm.ppf(0.9) * error))


def test_the_papers_symmetric_interval_is_an_option():
    event = MODEL.score(SUBJECT, interval="symmetric").event_probability
    assert_allclose([event.lower, event.upper], [event.estimate + z * event.std_error for z in norm.interval(0.95)])


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("correlation", [0, 0.6, 0.95])
def test_a_band_holds_the_whole_curve_with_the_stated_probability(correlation, level):
    lags, errors = np.abs(np.subtract.outer(range(6), range(6))), np.arange(1.0, 7)
    covariance = correlation**lags * np.outer(errors, errors)
    critical = band_critical_value(covariance, level)
    held = multivariate_normal(cov=covariance, seed=0).cdf(critical * errors, lower_limit=-critical * errors)
    assert held == pytest.approx(level, abs=0.005)


def test_a_band_over_perfectly_correlated_horizons_is_the_pointwise_interval():
    assert band_critical_value(np.ones((5, 5)), 0.95) == pytest.approx(norm.ppf(0.975), abs=0.03)


def test_a_horizon_past_the_fitted_one_is_refused_unless_the_tail_is_flat():
    assert MODEL.score(SUBJECT, horizons=[3]).horizons == (3,)
    with refused("horizon_too_long", "fitted horizon of 3"):
        MODEL.score(SUBJECT, horizons=[4])
    scores = MODEL.score(SUBJECT, horizons=[2, 3, 5], tail="flat")
    second, third, fifth = scores.survival.estimate[0]
    assert fifth == pytest.approx(third * (third / second) ** 2)
    assert codes(scores.warnings) == ["flat_tail"]


def test_the_coverage_studys_data_follow_the_model_that_it_claims():
    data = forward_coverage.simulate(4000, np.random.default_rng(0))
    fitted = riskcast.fit(data, forward_coverage.SPEC | {"horizon": 2}).coefficients()
    truth = np.array([[0, 1, 0, 1, 0.5, 2]] * 2 + [[0, 0, 1, 1, 0.5, 2]] * 2).ravel()
    assert (np.abs(fitted["estimate"].to_numpy() - truth) < 3.5 * fitted["std_error"].to_numpy()).all()


@pytest.mark.slow
def test_intervals_cover_the_truth_in_a_small_run_of_the_papers_study():
    runs = np.array([forward_coverage.one_run(forward_coverage.SPEC, 200, 300, run) for run in range(100)])
    *curves, count = runs.mean(axis=(0, 2))
    # Three binomial standard errors of 100 runs around 0.95 reach down to 0.885.
    assert all(0.885 <= coverage <= 0.99 for coverage in curves), curves
    assert count >= 0.93
