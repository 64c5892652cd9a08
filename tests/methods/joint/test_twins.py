"""Each compiled kernel beside a plain NumPy twin."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

import riskcast
from riskcast import warming
from riskcast.data import clock, landmarks, rows
from riskcast.io import numbers
from riskcast.methods.forward import hazards
from riskcast.methods.joint import gaussian, intensities, lasso, projection, recursion, smoothing
from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.recursion_arrays import RecursionInputs
from riskcast.methods.joint.simulation import events
from riskcast.prediction import intervals
from riskcast.prediction.portfolio import analytic
from riskcast.terms import values
from tests.methods.joint import designs

# The twins of these are in tests/methods/forward/test_hazards.py.
TWINNED = {hazards.linear_predictors, hazards.accumulate_incidence, intervals.set_limits}
# And of these in tests/terms.
TWINNED |= {clock.count_periods, clock.count_to_landmarks, landmarks.match_rows, values.at_landmarks}
TWINNED |= {rows.find_extremes, rows.is_in_order, values.transform_cells, numbers.has_huge, clock.remove_noise}
either_clock = pytest.mark.parametrize("exact_time", [False, True])


def twin_of(*kernels):
    TWINNED.update(kernels)
    return lambda test: test


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_every_kernel_has_a_twin():
    assert set(warming.KERNELS["fitting"]) == TWINNED


@cache
def recursion_inputs(exact_time):
    fields = {"exact_times": exact_time, "steps_per_period": 2, "visit_chance": 0.3, "censored_unseen": True}
    design = designs.design("x", "marker", "late", at_end=["late"], periods=4, **fields)
    training, likelihood = designs.likelihood(riskcast.simulate(design, 40), design.spec(), draws=4)
    structure = training.structure
    ((_, sample, draws),) = likelihood.batches
    parameters = Prior.of(training).mean + np.random.default_rng(0).normal(0, 0.3, structure.size)
    paths = Paths.draw(structure, sample.timelines, parameters, draws)
    return RecursionInputs.of(
        structure, sample.timelines, intensities.Intensities.of(structure, sample.timelines, parameters, paths)
    )


def cumulative_intensities(inputs, subject):
    """Grid points by rates by counts by draws."""
    count_ratio = inputs.count_ratio[inputs.start_count[subject] + np.arange(inputs.max_count[subject] + 1)]
    return inputs.integrated[inputs.first[subject] : inputs.first[subject + 1], :, None] * count_ratio.T[..., None]


def jumped(mass, cumulative):
    moves = mass * -np.expm1(-cumulative[-1]) * (np.arange(len(mass)) < len(mass) - 1)[:, None]
    return mass - moves + np.roll(moves, 1, axis=0)


def masses(inputs, subject, cumulative):
    """Grid points by counts by draws: the chance of being there, active and in agreement with the observations."""
    counts = np.arange(cumulative.shape[2])[:, None]
    found = [(counts == 0) * np.ones(cumulative.shape[3])]
    for point, own in enumerate(cumulative[:-1], inputs.first[subject] + 1):
        fits = (inputs.low[point] <= counts) & (counts <= inputs.high[point])
        found.append(jumped(found[-1] * np.exp(-own[:-1].sum(axis=0)), own) * fits)
    return np.array(found)


def log_likelihood(inputs, subject):
    cumulative = cumulative_intensities(inputs, subject)
    cause = inputs.cause[subject]
    mass = masses(inputs, subject, cumulative)
    if cause < 0:
        return np.log(mass[-1].sum(axis=0).mean())
    own = cumulative[:, cause]
    before = cumulative[:, : inputs.causes if inputs.exact_time else cause].sum(axis=1)
    outcome_share = mass * (own if inputs.exact_time else -np.expm1(-own)) * np.exp(-before)
    return np.log(
        outcome_share[inputs.outcome_from[subject] : -1, max(inputs.final_count[subject], 0) :].sum(axis=(0, 1)).mean()
    )


@twin_of(recursion.forward_backward)
@either_clock
def test_the_recursion_and_its_gradient(exact_time, random):
    inputs = recursion_inputs(exact_time)
    values, d_log_rate, d_count = recursion.log_likelihoods(inputs)
    # A tiny imaginary step carries the derivative in one direction.
    along = random.normal(size=inputs.integrated.shape)
    of_count = random.normal(size=d_count.shape[1])
    moved = inputs._replace(
        integrated=inputs.integrated * np.exp(1e-20j * along),
        count_ratio=inputs.count_ratio * np.exp(1e-20j * np.outer(inputs.count_term, of_count)),
    )
    twin = np.array([log_likelihood(moved, subject) for subject in range(len(values))])
    assert set(inputs.cause) == {-1, 0, 1}
    assert_allclose(values, twin.real, rtol=1e-11)
    slopes = np.add.reduceat((d_log_rate * along).sum(axis=(1, 2)), inputs.first[:-1]) + d_count @ of_count
    assert_allclose(slopes, twin.imag * 1e20, atol=1e-11)


@twin_of(recursion.forward_pass, projection.project_outcomes)
@either_clock
def test_the_state_at_a_landmark_and_the_incidences_after_it(exact_time):
    inputs = recursion_inputs(exact_time)
    horizon_points = (np.diff(inputs.first) - 1)[:, None] * np.array([1, 2, 3]) // 3
    states = recursion.states_at(inputs, horizon_points[:, 0])
    for subject, found in enumerate(projection.project(inputs, states, horizon_points, inputs.causes)):
        cumulative = cumulative_intensities(inputs, subject)
        mass = masses(inputs, subject, cumulative)[horizon_points[subject, 0]]
        mass, outcomes = mass / mass.sum(), [np.zeros(4)]
        assert_allclose(states[subject], mass[: states.shape[1]], atol=1e-14)
        for own in cumulative[horizon_points[subject, 0] : horizon_points[subject, -1]]:
            total = own[:-1].sum(axis=0)
            earlier = own[:-1].cumsum(axis=0) - own[:-1]
            ends = own[:-1] / total * -np.expm1(-total) if exact_time else np.exp(-earlier) * -np.expm1(-own[:-1])
            ended = (mass * ends).sum(axis=(1, 2))
            mass = mass * np.exp(-total)
            outcomes.append([*outcomes[-1][:2] + ended, 0, outcomes[-1][3] + (mass * -np.expm1(-own[-1])).sum()])
            mass = jumped(mass, own)
        outcomes = np.array(outcomes)[horizon_points[subject, 1:] - horizon_points[subject, 0]]
        outcomes[:, 2] = 1 - outcomes[:, :2].sum(axis=1)
        assert_allclose(found, outcomes, atol=1e-13)


@twin_of(intensities.integrate_intensities, intensities.sum_gradients)
@pytest.mark.parametrize("stepwise_draws", [1, 5])
def test_the_integrated_intensities_and_their_sums_by_subject(stepwise_draws, random):
    first = np.array([0, 2, 7])
    subject = np.repeat([0, 1], [2, 5])
    midpoint, length = random.random((2, 7))
    level, slope = random.normal(size=(2, 2, 3, 5))
    stepwise = random.normal(size=(7, 3, stepwise_draws))
    integrated = np.empty((7, 3, 5))
    intensities.integrate_intensities(first, midpoint, length, stepwise, level, slope, integrated)
    twin = length[:, None, None] * np.exp(stepwise + level[subject] + slope[subject] * midpoint[:, None, None])
    assert_allclose(integrated, twin, rtol=1e-14)

    piece = random.integers(4, size=(7, 3))
    external = random.random((7, 2))
    of_series = np.arange(4, 10).reshape(3, 2)
    d_level, d_slope = np.zeros((2, 2, 3, 5))
    scores = np.zeros((10, 2))
    whose = np.eye(2)[subject]
    intensities.sum_gradients(first, midpoint, piece, external, of_series, integrated, d_level, d_slope, scores)
    assert_allclose(d_level, np.einsum("ns,nrd->srd", whose, integrated))
    assert_allclose(d_slope, np.einsum("ns,nrd,n->srd", whose, integrated, midpoint))
    assert_allclose(scores[:4], np.einsum("ns,nrd,nrp->ps", whose, integrated, np.eye(4)[piece]))
    assert_allclose(scores[of_series], np.einsum("ns,nrd,ne->res", whose, integrated, external))


def conditioned(mean, covariance, seen_by, noise, values):
    """The log density of `values`, which are `seen_by` times a normal vector plus noise; and that vector given them."""
    between = seen_by @ covariance @ seen_by.T + noise**2 * np.eye(len(values))
    gain = np.linalg.solve(between, seen_by @ covariance).T
    density = multivariate_normal(seen_by @ mean, between).logpdf(values) if len(values) else 0
    return density, mean + gain @ (values - seen_by @ mean), covariance - gain @ seen_by @ covariance


@twin_of(gaussian.filter_linear_paths)
@pytest.mark.parametrize(("visits", "noisy"), [(0, True), (1, True), (2, True), (5, True), (0, False), (1, False)])
def test_a_linear_path_given_its_observations(visits, noisy, random):
    own = random.normal(0, 0.5, 6)
    time, values = random.random((2, visits))
    summary = gaussian.summarise_linear_paths(np.zeros(visits, dtype=int), time, values, 1)
    (density,), (r,) = (each.real for each in gaussian.linear_conditional(summary, noisy, own + 0j))
    covariance = np.outer(np.exp(own[2:4]), np.exp(own[2:4])) * np.where(np.eye(2), 1, np.tanh(own[4]))
    twin = conditioned(own[:2], covariance, np.vander(time, 2, increasing=True), noisy * np.exp(own[5]), values)
    root = np.array([[r[1], r[2]], [r[4], 0]])
    for found, expected in zip((density, r[[0, 3]], root @ root.T), twin, strict=True):
        assert_allclose(found, expected, atol=1e-12)


@twin_of(gaussian.bridge_markov_paths, gaussian.draw_markov_paths, gaussian.backpropagate_markov_paths)
@pytest.mark.parametrize("visits", [[], [0], [2, 3], [0, 2, 5]], ids=str)
def test_a_markov_path_given_its_observations_and_its_gradient(visits, random):
    own = random.normal(0, 0.5, 3)
    time = random.random(6).cumsum()
    seen = np.full(6, np.nan)
    seen[visits] = random.normal(size=len(visits))
    (density,), coefficients = (
        each.real for each in gaussian.markov_conditional(np.array([0, 6]), time, seen, own + 0j)
    )
    covariance = np.exp(2 * own[1] - np.exp(own[2]) * np.abs(time[:, None] - time))
    twin = conditioned(np.full(6, own[0]), covariance, np.eye(6)[visits], 0, seen[visits])
    at_start = norm(own[0], np.exp(own[1])).logpdf(seen[0]) if 0 in visits else 0
    carry = np.linalg.inv(np.eye(6) - np.diag(coefficients[1:, 0], -1))
    root = carry * coefficients[:, 2]
    for found, expected in zip((density + at_start, carry @ coefficients[:, 1], root @ root.T), twin, strict=True):
        assert_allclose(found, expected, atol=1e-12)

    normals, d_path = random.normal(size=(2, 6, 4))
    path = np.empty((6, 4))
    d_coefficients = np.empty((6, 3))
    gaussian.draw_markov_paths(coefficients, normals, path)
    assert_allclose(path, carry @ coefficients[:, 1:2] + root @ normals)
    gaussian.backpropagate_markov_paths(coefficients, normals, path, d_path, np.zeros(4), d_coefficients)
    assert_allclose(d_coefficients.T, (carry.T @ d_path * [np.roll(path, 1, axis=0), path**0, normals]).sum(axis=2))


@twin_of(lasso.coordinate_descent)
def test_the_lassos_path(random):
    terms = random.normal(size=(30, 5))
    penalties = np.array([0.1, 15, 25, 100])
    curvature, twin = terms.T @ terms, np.ones((4, 5))
    for _ in range(500):
        pulled = twin - (twin - 1) @ curvature / 100
        twin = np.sign(pulled) * np.maximum(np.abs(pulled) - penalties[:, None] / 100, 0)
    assert_allclose(lasso.lasso_path(curvature, penalties), twin, atol=1e-6)


@twin_of(smoothing.smooth)
def test_kernel_sums(random):
    points = random.normal(size=(5, 3))
    simulated = random.normal(size=(3, 40))
    weights = random.random(40)
    points[0, 1] = np.nan
    twin = np.nanprod(norm.pdf(points[:, :, None], simulated) / norm.pdf(0), axis=1) @ weights
    assert_allclose(smoothing.kernel_sums(points, simulated, weights), twin)


@twin_of(events.draw_events)
@either_clock
@pytest.mark.parametrize("own_steps", [1, 200])
def test_simulated_outcomes(own_steps, exact_time, random):
    stepwise = random.normal(-2, 0.5, (own_steps, 6, 3))
    level, slope = random.normal(0, 0.2, (2, 200, 3))
    log_hazards = events.LogHazards(stepwise, level, slope, random.normal(0, 0.3, (9, 3)), random.integers(2, size=200))
    thresholds = random.exponential(size=(200, 2))
    waits = random.exponential(size=(200, 7))
    end = np.full(200, np.inf)
    cause = np.full(200, -1)
    counts = [log_hazards.start_count]
    total = np.zeros((200, 3))
    for step in range(6):
        rate = np.exp(stepwise[:, step] + level + slope * (step + 0.5) + log_hazards.by_count[counts[-1]])
        share = (thresholds - total[:, :2]) / rate[:, :2]
        midpoint = np.where(share < 1, step + (share if exact_time else 1), np.inf)
        ends = (cause < 0) & (share < 1).any(axis=1)
        total = total + rate
        end = np.where(ends, midpoint.min(axis=1), end)
        cause = np.where(ends, midpoint.argmin(axis=1), cause)
        jumps = (cause < 0) & (total[:, 2] > waits[np.arange(200), counts[-1] - counts[0]])
        total[jumps, 2] = 0
        counts.append(counts[-1] + jumps)
    found = events.simulate_outcomes(log_hazards, thresholds, waits, exact_time)
    assert_allclose(found[0], end)
    assert_array_equal(np.column_stack(found[1:]), np.column_stack([cause, *counts]))


@twin_of(analytic.convolve_counts)
def test_a_mixture_of_poisson_binomials(random):
    chances = random.random((3, 4)) ** 2
    sizes = np.array([1, 40, 0, 7])
    weights = random.random(3)
    twin = np.tile(np.arange(49) == 0, (3, 1))
    for chance in np.repeat(chances, sizes, axis=1).T[..., None]:
        twin = twin * (1 - chance) + np.roll(twin, 1, axis=1) * chance
    assert_allclose(analytic._count_chances(chances, sizes, weights), weights @ twin, atol=1e-12)
