"""Sampling weights, against repeated subjects, a closed form for the errors, and simulated coverage."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from benchmarks import joint_weights
from riskcast.methods.joint.prior import Prior
from tests import books
from tests.methods.joint import designs


def weighted(design, **options):
    fields = designs.spec(design, **options)
    return fields | {"data": fields["data"] | {"weight": "weight"}}


def sample(design, subjects, weight=3):
    return joint_weights.sampled_down(riskcast.simulate(design, subjects), weight, 0)


def test_whole_weights_give_the_start_and_the_estimates_of_repeated_subjects():
    design = designs.design("x", "price", "line", "late", at_end=["late"], periods=6)
    rows = sample(design, 300)
    copies = rows.with_columns(copy=pl.int_ranges(pl.col("weight").cast(int))).explode("copy")
    copies = copies.with_columns(id=10 * pl.col("id") + pl.col("copy"))
    cases = (rows, weighted(design, baseline=[0, 3])), (copies, designs.spec(design, baseline=[0, 3]))
    assert_allclose(*(Prior.of(designs.likelihood(*case)[0]).mean for case in cases))
    models = [
        riskcast.fit(frame, fields | {"options": fields["options"] | {"penalty": "none"}}) for frame, fields in cases
    ]
    for table in ("coefficients", "processes", "baselines"):
        found, repeated = (getattr(model, table)() for model in models)
        assert_allclose(found["estimate"], repeated["estimate"], rtol=1e-4, atol=1e-6)
        assert (found["std_error"] > repeated["std_error"]).all()


MARKED = designs.design("x", "marker", periods=4, exits=False)


def estimates(weight, fields=None):
    rows = sample(MARKED, 300).with_columns(weight=weight)
    return riskcast.fit(rows, fields or weighted(MARKED)).coefficients()["estimate", "std_error"]


def test_equal_weights_change_nothing():
    assert_allclose(estimates(7), estimates(7, MARKED.spec()), rtol=1e-5)


def test_the_unit_of_the_weights_changes_nothing():
    assert_allclose(estimates(pl.col("weight") / 1000), estimates(pl.col("weight")), rtol=1e-5)


@pytest.mark.parametrize("light", [1, 0.01])
def test_with_a_constant_rate_the_errors_are_those_of_two_phase_sampling(light):
    design = designs.design("x", exits=False, exact_times=True)
    rows = sample(design, 1000, 5).with_columns(weight=pl.when(pl.col("id") % 9 == 0).then(light).otherwise("weight"))
    found = riskcast.fit(rows, weighted(design, baseline=1, penalty="none")).coefficients().row(0, named=True)
    x, time, weight, event = (
        rows.group_by("id").last().select("x", "time", "weight", pl.col("status") == "default").to_numpy().T
    )
    expected = time * np.exp(found["estimate"] * x)
    terms = np.array([np.ones(len(x)), x])
    expected *= weight @ event / (weight @ expected)
    scores = terms * (event - expected)
    inverse = np.linalg.inv(terms * weight * expected @ terms.T)
    assert_allclose(scores @ weight, 0, atol=1e-3)
    scores *= 1 + weight * (scores * (inverse @ scores)).sum(axis=0)
    covariance = light * inverse + inverse @ (scores * weight * (weight - light)) @ scores.T @ inverse
    assert found["std_error"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-4)


@pytest.mark.slow
def test_intervals_cover_when_survivors_are_sampled_down():
    found = pl.concat(joint_weights.one_run(2000, 10, True, run) for run in range(25))
    errors = (found["estimate"] - found["truth"]) / found["std_error"]
    assert (errors.abs() < 1.96).mean() > 0.88
    assert 0.8 < errors.std() < 1.3


def test_a_count_in_a_sampled_book_is_warned_of():
    design = designs.design("late", at_end=["late"], periods=3, exits=False)
    for weight in (1, 3):
        warnings = riskcast.check(sample(design, 200, weight), weighted(design)).warnings
        assert ("sampled_count" in [each.code for each in warnings]) == (weight > 1)


def test_resamples_keep_the_weights():
    design = designs.design("x", exits=False, periods=3)
    rows = sample(design, 1500, 10)
    plain, resampled = (
        riskcast.fit(rows, weighted(design, bootstrap=each, baseline=1)).baselines()[-1] for each in (None, 100)
    )
    assert_allclose(resampled["estimate", "std_error"], plain["estimate", "std_error"], rtol=0.2)


def test_selection_does_not_take_heavy_weights_for_evidence():
    design = designs.design("x", periods=2, exits=False)
    nulls = {f"null{at}": pl.Series(each) for at, each in enumerate(np.random.default_rng(0).normal(size=(10, 6001)))}
    rows = sample(design, 6000, 50).with_columns(
        **{name: pl.lit(each).gather(pl.col("id")) for name, each in nulls.items()}
    )
    fields = weighted(design, selection="adaptive_lasso")
    fields["covariates"] += [{"column": name} for name in nulls]
    kept = riskcast.fit(rows, fields).coefficients().filter("selected")["term"]
    assert kept[0] == "x"
    assert len(kept) <= 3


def test_the_kernel_estimator_refuses_weights():
    design = designs.design("x")
    with books.refused("invalid_spec", '"estimator": "conditional"'):
        riskcast.fit(sample(design, 20), weighted(design, estimator="kernel"))
