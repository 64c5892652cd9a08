import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from tests import books
from tests.books import refused

TAPE = books.tape(books.start_stop(subjects=600)).with_columns(size=pl.col("x").clip(-5, 5).exp())
SIZE, GRADE = {"column": "size", "transform": "log"}, {"column": "grade", "kind": "category", "reference": "b"}


@pytest.fixture(scope="module")
def model():
    return riskcast.fit(TAPE, books.spec(SIZE, GRADE, {"column": "flag", "causes": ["default"]}))


def assert_follows_coefficient(model, name, transform, step):
    curve = model.partial_effects(name).filter(pl.col("step").eq_missing(step), cause="default")
    own = model.coefficients().filter(pl.col("step").eq_missing(step), cause="default", term=name)
    change = transform(curve["value"].to_numpy()) - transform(curve.filter("is_reference")["value"].item())
    estimate, error = own["estimate"].item() * change, own["std_error"].item() * np.abs(change)
    assert_allclose(curve["estimate", "std_error"].to_numpy().T, [estimate, error], atol=1e-7)
    limits = np.exp([estimate - 1.959964 * error, estimate, estimate + 1.959964 * error])
    assert_allclose(curve["lower", "hazard_ratio", "upper"].to_numpy().T, limits, rtol=1e-5)


def test_a_line_is_its_coefficient_times_the_change_in_the_transformed_value(model):
    assert_follows_coefficient(model, "size", np.log, 2)


def test_a_joint_model_gives_one_curve_for_all_steps_with_counts_as_counts():
    spec = examples.late_payments_spec()
    spec["covariates"][2]["transform"] = "log1p"
    joint = riskcast.fit(examples.late_payments(300), spec)
    assert_follows_coefficient(joint, "late_payments", np.log1p, None)
    assert_follows_coefficient(joint, "house_price", np.asarray, None)


def test_levels_are_compared_with_the_reference(model):
    curve = model.partial_effects("grade", steps=[1]).filter(cause="payoff")
    own = model.coefficients().filter(pl.col("term").str.starts_with("grade"), cause="payoff", step=1)
    assert curve["level", "is_reference"].rows() == [("A", False), ("B", True), ("C", False)]
    assert_allclose(curve["estimate"], np.insert(own["estimate"].to_numpy(), 1, 0), atol=1e-12)


def test_a_cause_has_no_curve_for_a_covariate_that_it_does_without(model):
    assert set(model.partial_effects("flag")["cause"]) == {"default"}


@pytest.mark.parametrize(
    "covariates",
    [
        [SIZE | {"spline": 3, "missing_flag": True}, GRADE, {"kind": "interaction", "of": ["size", "grade"]}],
        [SIZE | {"shape": "auto", "missing_flag": True}, GRADE | {"shape": "auto"}],
    ],
)
def test_a_curve_is_the_ratio_of_the_hazards_that_scoring_gives(covariates):
    book = TAPE.with_columns(size=pl.when(~pl.col("id").str.ends_with("7")).then("size"))
    curved = riskcast.fit(book, books.spec(*covariates))
    curve = curved.partial_effects("size", steps=[0]).filter(cause="default")
    assert curve["value"].null_count() == 1
    subjects = [{"id": at, "history": [{"t": 0, "size": each, "grade": "B"}]} for at, each in enumerate(curve["value"])]
    hazards = -np.log1p(-curved.score(subjects, horizons=[1]).event_probability.estimate[:, 0])
    assert_allclose(curve["hazard_ratio"], hazards / hazards[curve["is_reference"].to_numpy()], rtol=1e-6)


def test_a_model_with_no_covariates_has_no_curves(model):
    empty = riskcast.fit(TAPE, books.spec()).partial_effects()
    assert (empty.height, empty.schema) == (0, model.partial_effects().schema)


@pytest.mark.parametrize(
    ("given", "phrase"),
    [
        ({"covariates": "sise"}, "'size'"),
        ({"steps": [3]}, "0 to 2"),
        ({"steps": [-1]}, "steps"),
        ({"steps": []}, "steps"),
    ],
)
def test_an_unknown_covariate_or_step_is_refused(model, given, phrase):
    with refused("invalid_request", phrase):
        model.partial_effects(**given)
