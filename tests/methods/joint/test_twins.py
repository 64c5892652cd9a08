"""Each compiled kernel beside a plain NumPy twin."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal, norm

import riskcast
from riskcast import warming
from riskcast.methods.forward import hazards
from riskcast.methods.joint import gaussian, lasso, projection, rates, recursion, smoothing
from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.prior import Prior
from riskcast.methods.joint.simulation import events
from riskcast.prediction import intervals
from riskcast.prediction.portfolio import analytic
from tests.methods.joint import designs

# The twins of these are in tests/forward/test_hazards.py.
TWINNED = {hazards.expand, hazards.follow, intervals.set_limits}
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
def course_of(exact_time):
    fields = {"exact_times": exact_time, "steps_per_period": 2, "visit_chance": 0.3, "censored_unseen": True}
    plan = designs.design("x", "marker", "late", at_end=["late"], periods=4, **fields)
    training, likelihood = designs.likelihood(riskcast.simulate(plan, 40), plan.spec(), draws=4)
    structure, ((_, sample, draws),) = training.structure, likelihood.batches
    parameters = Prior.of(training).mean + np.random.default_rng(0).normal(0, 0.3, structure.size)
    paths = Paths.draw(structure, sample.timelines, parameters, draws)
    return recursion.Course.of(
        structure, sample.timelines, rates.Rates.of(structure, sample.timelines, parameters, paths)
    )


def expected_strikes(course, subject):
    """Nodes by rates by counts by draws."""
    boost = course.boost[course.start_count[subject] + np.arange(course.roof[subject] + 1)]
    return course.exposure[course.first[subject] : course.first[subject + 1], :, None] * boost.T[..., None]


def jumped(mass, strikes):
    moves = mass * -np.expm1(-strikes[-1]) * (np.arange(len(mass)) < len(mass) - 1)[:, None]
    return mass - moves + np.roll(moves, 1, axis=0)


def masses(course, subject, strikes):
    """Nodes by counts by draws: the chance of being there, active and in agreement with the sightings."""
    counts = np.arange(strikes.shape[2])[:, None]
    found = [(counts == 0) * np.ones(strikes.shape[3])]
    for node, own in enumerate(strikes[:-1], course.first[subject] + 1):
        fits = (course.low[node] <= counts) & (counts <= course.high[node])
        found.append(jumped(found[-1] * np.exp(-own[:-1].sum(axis=0)), own) * fits)
    return np.array(found)


def log_likelihood(course, subject):
    strikes, cause = expected_strikes(course, subject), course.cause[subject]
    mass = masses(course, subject, strikes)
    if cause < 0:
        return np.log(mass[-1].sum(axis=0).mean())
    own, before = strikes[:, cause], strikes[:, : course.causes if course.exact_time else cause].sum(axis=1)
    closes = mass * (own if course.exact_time else -np.expm1(-own)) * np.exp(-before)
    return np.log(closes[course.closing[subject] : -1, max(course.final_count[subject], 0) :].sum(axis=(0, 1)).mean())


@twin_of(recursion.both_passes)
@either_clock
def test_the_recursion_and_its_gradient(exact_time, random):
    course = course_of(exact_time)
    values, d_log_rate, d_count = recursion.log_likelihoods(course)
    # A tiny imaginary step carries the derivative in one direction.
    along, of_count = random.normal(size=course.exposure.shape), random.normal(size=d_count.shape[1])
    moved = course._replace(
        exposure=course.exposure * np.exp(1e-20j * along),
        boost=course.boost * np.exp(1e-20j * np.outer(course.count_term, of_count)),
    )
    twin = np.array([log_likelihood(moved, subject) for subject in range(len(values))])
    assert set(course.cause) == {-1, 0, 1}
    assert_allclose(values, twin.real, rtol=1e-11)
    slopes = np.add.reduceat((d_log_rate * along).sum(axis=(1, 2)), course.first[:-1]) + d_count @ of_count
    assert_allclose(slopes, twin.imag * 1e20, atol=1e-11)


@twin_of(recursion.forward_pass, projection.run_ahead)
@either_clock
def test_the_state_at_a_landmark_and_the_fates_after_it(exact_time):
    course = course_of(exact_time)
    marks = (np.diff(course.first) - 1)[:, None] * np.array([1, 2, 3]) // 3
    states = recursion.states_at(course, marks[:, 0])
    for subject, found in enumerate(projection.project(course, states, marks, course.causes)):
        strikes = expected_strikes(course, subject)
        mass = masses(course, subject, strikes)[marks[subject, 0]]
        mass, fates = mass / mass.sum(), [np.zeros(4)]
        assert_allclose(states[subject], mass[: states.shape[1]], atol=1e-14)
        for own in strikes[marks[subject, 0] : marks[subject, -1]]:
            total, earlier = own[:-1].sum(axis=0), own[:-1].cumsum(axis=0) - own[:-1]
            ends = own[:-1] / total * -np.expm1(-total) if exact_time else np.exp(-earlier) * -np.expm1(-own[:-1])
            ended, mass = (mass * ends).sum(axis=(1, 2)), mass * np.exp(-total)
            fates.append([*fates[-1][:2] + ended, 0, fates[-1][3] + (mass * -np.expm1(-own[-1])).sum()])
            mass = jumped(mass, own)
        fates = np.array(fates)[marks[subject, 1:] - marks[subject, 0]]
        fates[:, 2] = 1 - fates[:, :2].sum(axis=1)
        assert_allclose(found, fates, atol=1e-13)


@twin_of(rates.expose, rates.gather)
@pytest.mark.parametrize("stepwise_draws", [1, 5])
def test_exposures_and_the_sums_by_subject(stepwise_draws, random):
    first, subject = np.array([0, 2, 7]), np.repeat([0, 1], [2, 5])
    (moment, length), (level, slope) = random.random((2, 7)), random.normal(size=(2, 2, 3, 5))
    stepwise, exposure = random.normal(size=(7, 3, stepwise_draws)), np.empty((7, 3, 5))
    rates.expose(first, moment, length, stepwise, level, slope, exposure)
    twin = length[:, None, None] * np.exp(stepwise + level[subject] + slope[subject] * moment[:, None, None])
    assert_allclose(exposure, twin, rtol=1e-14)

    piece, external, of_series = random.integers(4, size=(7, 3)), random.random((7, 2)), np.arange(4, 10).reshape(3, 2)
    (d_level, d_slope), scores, whose = np.zeros((2, 2, 3, 5)), np.zeros((10, 2)), np.eye(2)[subject]
    rates.gather(first, moment, piece, external, of_series, exposure, d_level, d_slope, scores)
    assert_allclose(d_level, np.einsum("ns,nrd->srd", whose, exposure))
    assert_allclose(d_slope, np.einsum("ns,nrd,n->srd", whose, exposure, moment))
    assert_allclose(scores[:4], np.einsum("ns,nrd,nrp->ps", whose, exposure, np.eye(4)[piece]))
    assert_allclose(scores[of_series], np.einsum("ns,nrd,ne->res", whose, exposure, external))


def conditioned(mean, covariance, seen_by, noise, values):
    """The log density of `values`, which are `seen_by` times a normal vector plus noise; and that vector given them."""
    between = seen_by @ covariance @ seen_by.T + noise**2 * np.eye(len(values))
    gain = np.linalg.solve(between, seen_by @ covariance).T
    density = multivariate_normal(seen_by @ mean, between).logpdf(values) if len(values) else 0
    return density, mean + gain @ (values - seen_by @ mean), covariance - gain @ seen_by @ covariance


@twin_of(gaussian.filter_lines)
@pytest.mark.parametrize(("visits", "noisy"), [(0, True), (1, True), (2, True), (5, True), (0, False), (1, False)])
def test_a_line_given_its_sightings(visits, noisy, random):
    own, (time, values) = random.normal(0, 0.5, 6), random.random((2, visits))
    summary = gaussian.summarise_lines(np.zeros(visits, dtype=int), time, values, 1)
    (density,), (r,) = (each.real for each in gaussian.line_given(summary, noisy, own + 0j))
    covariance = np.outer(np.exp(own[2:4]), np.exp(own[2:4])) * np.where(np.eye(2), 1, np.tanh(own[4]))
    twin = conditioned(own[:2], covariance, np.vander(time, 2, increasing=True), noisy * np.exp(own[5]), values)
    root = np.array([[r[1], r[2]], [r[4], 0]])
    for found, expected in zip((density, r[[0, 3]], root @ root.T), twin, strict=True):
        assert_allclose(found, expected, atol=1e-12)


@twin_of(gaussian.bridge_walks, gaussian.walk, gaussian.walk_back)
@pytest.mark.parametrize("visits", [[], [0], [2, 3], [0, 2, 5]], ids=str)
def test_a_walk_given_its_sightings_and_the_way_back(visits, random):
    own, time, seen = random.normal(0, 0.5, 3), random.random(6).cumsum(), np.full(6, np.nan)
    seen[visits] = random.normal(size=len(visits))
    (density,), recipe = (each.real for each in gaussian.walk_given(np.array([0, 6]), time, seen, own + 0j))
    covariance = np.exp(2 * own[1] - np.exp(own[2]) * np.abs(time[:, None] - time))
    twin = conditioned(np.full(6, own[0]), covariance, np.eye(6)[visits], 0, seen[visits])
    at_start = norm(own[0], np.exp(own[1])).logpdf(seen[0]) if 0 in visits else 0
    carry = np.linalg.inv(np.eye(6) - np.diag(recipe[1:, 0], -1))
    root = carry * recipe[:, 2]
    for found, expected in zip((density + at_start, carry @ recipe[:, 1], root @ root.T), twin, strict=True):
        assert_allclose(found, expected, atol=1e-12)

    (normals, d_path), path, d_recipe = random.normal(size=(2, 6, 4)), np.empty((6, 4)), np.empty((6, 3))
    gaussian.walk(recipe, normals, path)
    assert_allclose(path, carry @ recipe[:, 1:2] + root @ normals)
    gaussian.walk_back(recipe, normals, path, d_path, np.zeros(4), d_recipe)
    assert_allclose(d_recipe.T, (carry.T @ d_path * [np.roll(path, 1, axis=0), path**0, normals]).sum(axis=2))


@twin_of(lasso.descend)
def test_the_lassos_path(random):
    terms, penalties = random.normal(size=(30, 5)), np.array([0.1, 15, 25, 100])
    curvature, twin = terms.T @ terms, np.ones((4, 5))
    for _ in range(500):
        pulled = twin - (twin - 1) @ curvature / 100
        twin = np.sign(pulled) * np.maximum(np.abs(pulled) - penalties[:, None] / 100, 0)
    assert_allclose(lasso.lasso_path(curvature, penalties), twin, atol=1e-6)


@twin_of(smoothing.smooth)
def test_kernel_sums(random):
    points, cloud, weights = random.normal(size=(5, 3)), random.normal(size=(3, 40)), random.random(40)
    points[0, 1] = np.nan
    twin = np.nanprod(norm.pdf(points[:, :, None], cloud) / norm.pdf(0), axis=1) @ weights
    assert_allclose(smoothing.kernel_sums(points, cloud, weights), twin)


@twin_of(events.draw_events)
@either_clock
@pytest.mark.parametrize("own_steps", [1, 200])
def test_lives(own_steps, exact_time, random):
    stepwise, (level, slope) = random.normal(-2, 0.5, (own_steps, 6, 3)), random.normal(0, 0.2, (2, 200, 3))
    world = events.World(stepwise, level, slope, random.normal(0, 0.3, (9, 3)), random.integers(2, size=200))
    thresholds, waits = random.exponential(size=(200, 2)), random.exponential(size=(200, 7))
    end, cause, counts, total = np.full(200, np.inf), np.full(200, -1), [world.start_count], np.zeros((200, 3))
    for step in range(6):
        rate = np.exp(stepwise[:, step] + level + slope * (step + 0.5) + world.by_count[counts[-1]])
        share = (thresholds - total[:, :2]) / rate[:, :2]
        moment = np.where(share < 1, step + (share if exact_time else 1), np.inf)
        ends, total = (cause < 0) & (share < 1).any(axis=1), total + rate
        end, cause = np.where(ends, moment.min(axis=1), end), np.where(ends, moment.argmin(axis=1), cause)
        jumps = (cause < 0) & (total[:, 2] > waits[np.arange(200), counts[-1] - counts[0]])
        total[jumps, 2] = 0
        counts.append(counts[-1] + jumps)
    found = events.live(world, thresholds, waits, exact_time)
    assert_allclose(found[0], end)
    assert_array_equal(np.column_stack(found[1:]), np.column_stack([cause, *counts]))


@twin_of(analytic.convolve_counts)
def test_a_mixture_of_poisson_binomials(random):
    chances, sizes, weights = random.random((3, 4)) ** 2, np.array([1, 40, 0, 7]), random.random(3)
    twin = np.tile(np.arange(49) == 0, (3, 1))
    for chance in np.repeat(chances, sizes, axis=1).T[..., None]:
        twin = twin * (1 - chance) + np.roll(twin, 1, axis=1) * chance
    assert_allclose(analytic._count_chances(chances, sizes, weights), weights @ twin, atol=1e-12)
