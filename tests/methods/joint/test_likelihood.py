"""The conditional likelihood against brute force, finite differences and regressions."""

import math
from decimal import Decimal
from functools import cache
from itertools import product

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from scipy.stats import multivariate_normal, norm, qmc

import riskcast
from riskcast.methods.joint.prior import Prior
from riskcast.numerics.kernels import decay
from tests.methods.joint import designs

EVERYTHING = ("x", "price", "line", "marker", "walk", "late")


def arbitrary_parameters(training):
    """Parameters that are neither the truth nor the optimum."""
    structure = training.structure
    return (Prior.of(training).mean + np.random.default_rng(1).normal(0, 0.3, structure.size)) * structure.free


def gaussian_paths(term, own, rows, structure, steps, normals):
    """From the joint normal distribution of a path and its observations: their log density, and paths given them."""
    seen = rows.drop_nulls(term.name)
    values = (seen[term.name].to_numpy() - term.centre) / term.scale
    inside = 0.5 if term.role == "linear_mixed" else 0
    times = np.append((np.arange(steps) + inside) / structure.steps_per_period, seen["time"]) / structure.span
    if term.role == "markov":
        mean = np.full(len(times), own[0])
        covariance = np.exp(2 * own[1] - np.exp(own[2]) * np.abs(times[:, None] - times))
    else:
        sds = np.exp(own[2:4])
        basis = np.column_stack([np.ones(len(times)), times])
        between = np.outer(sds, sds) * np.array([[1, np.tanh(own[4])], [np.tanh(own[4]), 1]])
        noise = term.noise * np.exp(2 * own[5]) * (np.arange(len(times)) >= steps)
        mean = basis @ own[:2]
        covariance = basis @ between @ basis.T + np.diag(noise)
    given, density = covariance[steps:, steps:], 0
    if len(values):
        density = multivariate_normal(mean[steps:], given).logpdf(values)
        if term.role == "markov" and seen["time"][0] == 0:
            density -= norm(own[0], np.exp(own[1])).logpdf(values[0])
    gain = np.linalg.solve(given, covariance[steps:, :steps]).T
    sizes, axes = np.linalg.eigh(covariance[:steps, :steps] - gain @ covariance[steps:, :steps])
    root = (axes * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]
    return density, mean[:steps] + gain @ (values - mean[steps:]) + normals[:, :steps] @ root.T


@cache
def normal_points(count):
    return norm.ppf(qmc.Sobol(24, rng=0).random(count)).reshape(-1, 8, 3)


def by_enumeration(rows, structure, parameters):
    """One subject's log likelihood, with every sequence of jumps written out."""
    per_period = structure.steps_per_period
    end = rows["time"][-1]
    status = rows["status"][-1]
    steps = math.ceil(end * per_period)
    causes = [rate.name for rate in structure.rates[: structure.causes]]
    points = normal_points(2**14 if structure.path_parameters else 1)
    effects, density = parameters[structure.effects], 0
    log_rates = np.zeros((len(points), steps, len(structure.rates)))
    for rate, (own, pieces) in enumerate(zip(structure.rates, structure.pieces, strict=True)):
        log_rates[..., rate] = [
            parameters[pieces[sum(s <= k / per_period for s in own.starts) - 1]] for k in range(steps)
        ]
    for at, term in enumerate(structure.inputs):
        if at in structure.path_parameters:
            normals = points[..., list(structure.path_parameters).index(at)]
            own_density, path = gaussian_paths(
                term, parameters[structure.path_parameters[at]], rows, structure, steps, normals
            )
            density += own_density
        elif term.role != "count":
            row = np.maximum(np.searchsorted(rows["time"], np.arange(steps) / per_period, "right") - 1, 0)
            path = (rows[term.name].to_numpy()[row] - term.centre) / term.scale
        if term.role != "count":
            log_rates += path[..., None] * effects[:, at]

    count, total = structure.inputs[-1], 0
    seen = rows.drop_nulls("late")["time", "late"].rows()
    window = 1 if structure.exact_time else per_period
    for last in [steps] if status == "active" else range(steps - window, steps):
        for jumps in product([0, 1], repeat=last):
            counts = np.append(0, np.cumsum(jumps))
            if any(counts[min(math.ceil(time * per_period), last)] != value for time, value in seen):
                continue
            count_effect = ((counts[:steps, None] - count.centre) / count.scale) * effects[:, -1]
            rates = np.exp(log_rates[:, : len(count_effect)] + count_effect)
            integrated = rates / per_period
            chance = np.exp(-integrated[:, :last, :-1].sum(axis=(1, 2)))
            jump = 1 - np.exp(-integrated[:, :last, -1])
            chance = chance * np.where(jumps, jump, 1 - jump).prod(axis=1)
            if status != "active" and structure.exact_time:
                cause = causes.index(status)
                part = end - last / per_period
                chance = chance * rates[:, last, cause] * np.exp(-part * rates[:, last, :-1].sum(axis=1))
            elif status != "active":
                cause = causes.index(status)
                chance = (
                    chance
                    * np.exp(-integrated[:, last, :cause].sum(axis=1))
                    * (1 - np.exp(-integrated[:, last, cause]))
                )
            total += chance.mean()
    return density + math.log(total)


def book_by_enumeration(frame, structure, parameters):
    total = 0
    for rows in frame.partition_by("id"):
        total += by_enumeration(rows, structure, parameters)
        if rows["time"][0] > 0:
            paths = [pl.lit(None, pl.Float64).alias(structure.inputs[at].name) for at in structure.path_parameters]
            total -= by_enumeration(rows.head(1).with_columns(paths), structure, parameters)
    return total


@pytest.mark.parametrize(
    "fields",
    [
        {"at_end": ["late"]},
        {"at_end": ["late"], "censored_unseen": True, "dropout_chance": 0.2},
        {"at_end": ["late"], "latest_entry": 2},
        {"visit_chance": 0.5, "latest_entry": 2},
        {"at_end": ["late"], "periods": 3, "steps_per_period": 2},
        {"visit_chance": 0.5, "periods": 3, "steps_per_period": 2},
        {"at_end": ["late"], "exact_times": True},
    ],
    ids=str,
)
def test_the_recursion_equals_enumeration(fields):
    design = designs.design("x", "price", "late", **{"periods": 5} | fields)
    frame = riskcast.simulate(design, 80)
    training, likelihood = designs.likelihood(frame, designs.spec(design, baseline=[0, 2]))
    parameters = arbitrary_parameters(training)
    assert frame["status"].n_unique() == 3
    assert likelihood(parameters).value == pytest.approx(
        book_by_enumeration(frame, training.structure, parameters), abs=1e-4 if design.exact_times else 1e-9
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"at_end": ["line", "marker", "walk", "late"], "censored_unseen": True},
        {"at_end": ["line", "late"], "visit_chance": 0.6, "exact_times": True},
        {"at_end": ["line"], "visit_chance": 0.6, "latest_entry": 2},
    ],
    ids=str,
)
def test_drawn_paths_equal_the_conditional_normal(fields):
    design = designs.design(*EVERYTHING, periods=4, **fields)
    frame = riskcast.simulate(design, 25, seed=1)
    training, likelihood = designs.likelihood(frame, designs.spec(design, baseline=1), draws=2048)
    parameters = arbitrary_parameters(training)
    assert likelihood(parameters).value == pytest.approx(
        book_by_enumeration(frame, training.structure, parameters), abs=0.01
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"at_end": ["line", "walk", "late"], "censored_unseen": True, "steps_per_period": 2, "visit_chance": 0.5},
        {"visit_chance": 0.3, "exact_times": True, "latest_entry": 3},
    ],
    ids=str,
)
def test_gradient_and_information_equal_finite_differences(fields):
    design = designs.design(*EVERYTHING, periods=8, **fields)
    training, likelihood = designs.likelihood(riskcast.simulate(design, 60), design.spec(), draws=8)
    parameters = arbitrary_parameters(training)
    free = training.structure.free
    steps = 1e-5 * np.eye(len(free))[free]
    pairs = [(likelihood(parameters + step), likelihood(parameters - step)) for step in steps]
    gradient = [(up.value - down.value) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(likelihood(parameters).gradient[free], gradient, rtol=1e-6, atol=1e-6)
    information = np.array([(down.gradient - up.gradient)[free] / 2e-5 for up, down in pairs])
    found = likelihood.information(parameters, lambda: None)[np.ix_(free, free)]
    np.testing.assert_allclose(found, information, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("exact_times", [True, False])
@pytest.mark.parametrize("names", [("x", "flag"), ("x", "price")])
def test_with_nothing_hidden_the_fit_is_a_piecewise_exponential_regression(names, exact_times):
    design = designs.design(*names, exact_times=exact_times, latest_entry=4, dropout_chance=0.03)
    frame = riskcast.simulate(design, 600)
    model = riskcast.fit(frame, designs.spec(design, penalty="none", baseline=[0, 3, 7]))
    ends = frame.group_by("id").agg(entry=pl.min("time"), end=pl.max("time"), outcome=pl.last("status"))
    periods = (
        ends.with_columns(time=pl.int_ranges(pl.col("entry").cast(int), pl.col("end").ceil().cast(int)))
        .explode("time")
        .cast({"time": frame["time"].dtype})
        .join(frame, on=["id", "time"], how="left")
        .sort("id", "time")
        .with_columns(pl.col(names).forward_fill(), length=(pl.col("end") - pl.col("time")).clip(0, 1))
        .with_columns(outcome=pl.when(pl.col("end") <= pl.col("time") + 1).then("outcome").otherwise(pl.lit("")))
    )
    for cause in ("default", "payoff"):
        rows = periods if exact_times or cause == "default" else periods.filter(pl.col("outcome") != "default")
        terms = np.column_stack([np.eye(3)[np.digitize(rows["time"], [3, 7])], rows[names].to_numpy()])
        family = sm.families.Poisson() if exact_times else sm.families.Binomial(sm.families.links.CLogLog())
        offset = np.log(rows["length"].to_numpy().astype(float))
        peer = sm.GLM((rows["outcome"] == cause).to_numpy() * 1.0, terms, family, offset=offset).fit(method="newton")
        found = model.coefficients().filter(cause=cause)
        np.testing.assert_allclose(found["estimate"], peer.params[3:], rtol=1e-4)
        np.testing.assert_allclose(found["std_error"], peer.bse[3:], rtol=1e-4)

        parts = np.append(np.exp(peer.params[:3]) * [3, 4, 2], [0, 0])
        baseline = model.baselines().filter(cause=cause, time=9)
        assert baseline["estimate"].item() == pytest.approx(parts.sum(), rel=1e-4)
        assert baseline["std_error"].item() == pytest.approx(np.sqrt(parts @ peer.cov_params() @ parts), rel=1e-3)


def test_the_vector_exponential_is_right_to_rounding():
    for rate in [0, *np.geomspace(1e-15, 700, 300), *-np.geomspace(1e-15, 700, 300)]:
        exact = (-Decimal(rate)).exp()
        assert decay(rate) == pytest.approx((float(exact), -math.expm1(-rate)), rel=1e-15, abs=0)
