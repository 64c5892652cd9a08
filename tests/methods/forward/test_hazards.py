"""The compiled F and S beside their NumPy twin, which is what any request for extras gets."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.methods.forward import hazards
from tests import books

FORMS = [{"ties": "event_first"}, {"ties": "exit_first"}, {"likelihood": "exact_time"}, {"shared_steps": [0, 1, 3]}]
# From ordinary subjects to those whose probabilities are within rounding of 0 or 1.
X = np.concatenate([np.linspace(-15, 15, 61), [-1e50, -300, -40, 40, 300, 1e50]])
SUBJECTS = pl.DataFrame({"id": range(len(X)), "t": 0, "x": X, "flag": np.arange(len(X)) % 2})


def fit(options, exits):
    spec = books.spec("x", "flag", exits=exits, horizon=9, end_time="stop", options=options)
    return riskcast.fit(books.start_stop(exits=exits, whole_periods=False), spec)


def assert_twins(model, subjects=SUBJECTS, **asked):
    compiled, plain = model.score(subjects, **asked), model.score(subjects, include=["exits"], **asked)
    for name in ("event_probability", "survival"):
        for part in ("estimate", "std_error", "lower", "upper"):
            found, expected = (getattr(getattr(each, name), part) for each in (compiled, plain))
            assert_allclose(found, expected, rtol=1e-7, atol=1e-200, err_msg=f"{name} {part}")


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("exits", [0, 1, 2])
def test_the_kernels_equal_the_numpy_curves(options, exits):
    model = fit(options, exits)
    assert_twins(model)
    assert_twins(model, horizons=[2], level=0.5, interval="symmetric")
    assert_twins(model, SUBJECTS.with_columns(due=pl.col("id") % 14), horizons=[12, 1, 4], tail="flat", maturity="due")


def test_a_subjects_numbers_do_not_depend_on_its_batch(monkeypatch):
    model = fit({}, 1)
    whole = books.curves(model.score(SUBJECTS))
    monkeypatch.setattr(hazards, "_MOST_AT_ONCE", 5)
    assert_allclose(books.curves(model.score(SUBJECTS)), whole, rtol=1e-9)


@pytest.mark.parametrize("broken", ["parameters", "covariance"])
def test_a_model_that_holds_nan_gives_no_numbers(broken):
    model = fit({}, 1)
    model = books.with_estimate(model, **{broken: getattr(model._fitted.predictor, broken) * np.nan})
    with books.refused("not_finite"):
        model.score(SUBJECTS)
