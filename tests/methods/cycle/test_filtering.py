"""The filter and its paths, on counts alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson

from riskcast.data.calendar import Calendar
from riskcast.methods.cycle import filtering
from riskcast.methods.cycle.credit_cycle import THROUGH_THE_CYCLE, CreditCycle
from riskcast.methods.cycle.filtering import SETTINGS
from riskcast.methods.cycle.outlook import Outlook, summarise_paths

EXPECTED = 60.0


def cycle_of(log_ratios, seed=0):
    observed, periods = np.random.default_rng(seed).poisson(EXPECTED * np.exp(log_ratios)), len(log_ratios)
    return CreditCycle(Calendar(0.0, periods, periods), 1, ((0,),), (tuple(observed),), ((EXPECTED,) * periods,))


def ahead(cycle, date=None, steps=6):
    """The multipliers' means, and the standard errors of their centres."""
    summaries = cycle.outlook(np.array([cycle.calendar.last if date is None else date]), steps).summaries
    return summaries[0, 0, :, 0], summaries[3, 0, :, 0]


@pytest.mark.parametrize(("observed", "expected"), [(0, 0.5), (3, 1), (40, 55), (900, 100)])
def test_the_poisson_update_is_close_to_quadrature(observed, expected):
    grid = np.linspace(-6, 6, 200_001)
    joint = norm.pdf(grid, 0.2, 0.5) * poisson.pmf(observed, expected * np.exp(grid))
    mean = joint @ grid / joint.sum()
    found = filtering._poisson_posterior(*map(np.array, ([0.2], [0.25], [observed], [expected])))
    assert found[0] == pytest.approx(mean, abs=0.01)
    assert found[1] == pytest.approx(joint @ (grid - mean) ** 2 / joint.sum(), rel=0.05)
    constant = poisson.logpmf(observed, expected) + expected
    assert found[2] + constant == pytest.approx(np.log(joint.sum() * (grid[1] - grid[0])), abs=0.02)


def test_the_filter_agrees_with_a_particle_filter_of_the_same_model():
    random, at, size = np.random.default_rng(0), int(np.argmax(SETTINGS.momentum * (SETTINGS.level_sd > 0.1))), 200_000
    counts = np.array([[55, 70, 66, 90, 300, 120, 130, 150.0]]), np.full((1, 8), EXPECTED)
    first, *_, last = filtering.filter_states(*counts)
    state = random.multivariate_normal(first.mean[:, 0, at], first.covariance[:, :, 0, at], size).T
    log_likelihood = 0
    for observed in counts[0][0]:
        luck, noise = random.random(size), random.normal(size=(4, size))
        state[2] = SETTINGS.momentum[at] * state[2] + SETTINGS.level_sd[at] * noise[0]
        state[1] = SETTINGS.persistence[at] * state[1] + state[2] + (luck < 0.008) * filtering.JUMP_SD * noise[1]
        spike = SETTINGS.spike_sd[at] * noise[2] + (luck > 0.97) * (0.7 + filtering.LARGE_SPIKE_SD * noise[3])
        weights = poisson.pmf(observed, EXPECTED * np.exp(state[0] + state[1] + spike))
        log_likelihood += np.log(weights.mean()) - poisson.logpmf(observed, EXPECTED) - EXPECTED
        state = state[:, random.choice(size, size, p=weights / weights.sum())]
    level = state[0] + state[1]
    assert last.mean[:2, 0, at].sum() == pytest.approx(level.mean(), abs=0.2 * level.std())
    assert last.covariance[:2, :2, 0, at].sum() == pytest.approx(level.var(), rel=0.15)
    assert last.log_likelihood[0, at] == pytest.approx(log_likelihood, abs=0.7)


def test_a_spike_passes_and_a_step_stays():
    spike, step = np.zeros((2, 48))
    spike[40:42], step[36:] = 2, 0.8
    assert_allclose(ahead(cycle_of(spike))[0], 1, rtol=0.15)
    assert_allclose(ahead(cycle_of(step))[0], np.exp(0.8), rtol=0.15)


def test_a_past_date_has_the_state_that_was_known_then():
    cycle = cycle_of(np.repeat([0, 1.0, 0], 16))
    assert_allclose([ahead(cycle, date)[0][0] for date in (15, 30, 48)], np.exp([0, 1, 0]), rtol=0.25)


def test_through_the_cycle_the_multiplier_is_the_historys_mean():
    cycle = cycle_of(np.sin(np.arange(48) / 5))
    assert_allclose(ahead(cycle, THROUGH_THE_CYCLE)[0], np.mean(cycle.observed) / EXPECTED, rtol=1e-3)


def test_doubt_grows_after_the_data_end_and_the_far_future_returns_to_the_mean():
    cycle = cycle_of(0.5 * np.sin(np.arange(60) / 4 + 0.3))
    errors = [ahead(cycle, 60 + later)[1][0] for later in (0, 2, 6, 20)]
    assert errors == sorted(errors)
    assert errors[-1] > 2 * errors[0]
    assert ahead(cycle, steps=360)[0][-120:].mean() == pytest.approx(np.mean(cycle.observed) / EXPECTED, rel=0.1)


def test_a_forecast_does_not_depend_on_how_far_it_is_asked_to_reach():
    cycle = cycle_of(np.sin(np.arange(30) / 3))
    assert_allclose(ahead(cycle, steps=3)[0], ahead(cycle, steps=40)[0][:3], rtol=1e-12)


def test_averaged_hazards_give_the_mean_survival_over_the_paths():
    ((_, ((paths, error),)),) = cycle_of(np.sin(np.arange(40) / 2)).futures([40], 8)
    rates = np.array([1e-4, 0.01, 0.1, 0.3])
    outlook = Outlook(summarise_paths(paths, error)[:, None, :, None], np.zeros(4, dtype=int))
    found = -np.expm1(-outlook.average(np.tile(rates, (1, 8, 1)))[0][0].cumsum(axis=0))
    exact = -np.expm1(-np.exp(paths).cumsum(axis=0)[..., None] * rates).mean(axis=1)
    at_mean = -np.expm1(-np.exp(paths).mean(axis=1).cumsum()[:, None] * rates)
    assert_allclose(found, exact, rtol=0.03)
    assert (at_mean / exact).max() > 1.1
