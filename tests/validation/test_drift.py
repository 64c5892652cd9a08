import numpy as np
import polars as pl
import pytest
from scipy.stats import norm

import riskcast
from tests import books
from tests.methods.joint import designs

SIZE = 4000
RANDOM = np.random.default_rng(0)
LOANS = pl.DataFrame(
    {"id": range(SIZE), "t": 0, "stop": 1, "x": RANDOM.normal(size=SIZE), "flag": (np.arange(SIZE) % 20 > 0) * 1}
).with_columns(
    status=pl.when(pl.col("x") + RANDOM.logistic(size=SIZE) > 2).then(pl.lit("default")).otherwise(pl.lit("current"))
)
MODEL = riskcast.load(riskcast.fit(LOANS, books.spec("x", "flag", exits=0, horizon=1, end_time="stop")).to_bytes())


def indices(frame):
    return dict(MODEL.drift(frame, at_risk_only=False).to_frame().rows())


def psi(before, now):
    return (np.array(now) - before) @ np.log(np.array(now) / before)


def test_the_fits_own_data_have_not_drifted():
    assert indices(LOANS.reverse()) == pytest.approx({"event_probability": 0, "x": 0, "flag": 0})


def test_psi_matches_its_formula_on_the_fits_deciles():
    found = indices(LOANS.with_columns(pl.col("x") + 0.5, flag=(pl.col("id") % 4 > 0) * 1))
    moved = np.diff(norm.cdf(norm.ppf(np.linspace(0, 1, 11)) - 0.5))
    assert found["x"] == pytest.approx(psi([0.1] * 10, moved), rel=0.1)
    assert found["flag"] == pytest.approx(psi([0.05, 0.95], [0.25, 0.75]))
    assert found["event_probability"] > 0.15


def test_an_empty_bin_gives_a_large_index_and_not_an_infinite_one():
    assert 5 < indices(LOANS.with_columns(x=9))["x"] < 20


def test_a_joint_models_drift_covers_only_terms_observed_while_at_risk():
    plan = designs.design("x", "walk", "late", at_end=["late"])
    model, later = designs.fit(plan, 400), riskcast.simulate(plan, 1000, seed=1).with_columns(pl.col("walk") + 1)
    found = dict(model.drift(later, landmark=4).to_frame().rows())
    assert found.keys() == {"event_probability", "x", "walk"}
    assert found["x"] < 0.1 < 0.5 < found["walk"]
