"""The weighted whole of several scenarios, against a mixture worked out apart."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

from riskcast import figures
from riskcast.prediction.portfolio import assess, resample
from tests import books
from tests.methods.joint import designs

MODEL = designs.fit(designs.design("x", "price", periods=4, exits=False), 1500)
CERTAIN = books.with_estimate(MODEL, covariance=0 * MODEL._fitted.predictor.covariance)
SCENARIOS = [
    {"name": "base", "weight": 0.9, "series": {"price": [105.0]}},
    {"name": "slump", "weight": 0.1, "series": {"price": [80.0]}},
]
WEIGHTS = np.array([0.9, 0.1])
LOANS = pl.DataFrame({"id": range(400), "time": 0, "x": 0.5, "price": 100.0, "side": ["a", "b"] * 200})
COSTS = {"exposure": 100, "loss_given_default": 0.4, "tail_level": 0.95}


def ask(model=MODEL, frame=LOANS, **options):
    return model.portfolio(frame, at_risk_only=False, **{"horizons": [3, 2], "losses": COSTS} | options)


@pytest.mark.parametrize("method", ["analytic", "resample"])
def test_the_whole_of_equal_loans_is_a_mixture_of_binomials(method):
    whole = ask(CERTAIN, scenarios=SCENARIOS, horizons=[3], method=method, draws=10_000, quantiles=[0.5, 0.93])
    chances = [CERTAIN.score(LOANS.head(1), scenario=each["series"], horizons=[3]) for each in SCENARIOS]
    counts = np.arange(401)
    each = np.array([binom.pmf(counts, 400, own.event_probability.estimate.item()) for own in chances])
    mass, events, loss = WEIGHTS @ each, whole.events, whole.losses
    exact = np.searchsorted(mass.cumsum(), [0.025, 0.975, 0.5, 0.93])
    found = np.concatenate([events.lower, events.upper, *(own.values for own in events.quantiles)])
    assert_allclose(found, exact, atol=method == "resample")
    assert events.upper > WEIGHTS @ [own.events.upper for own in whole.scenarios] + 10
    tail = 40 * np.searchsorted(mass.cumsum(), np.linspace(0.95, 1, 2001)[:-1])
    assert_allclose([loss.value_at_risk.item(), loss.expected_shortfall.item()], [tail[0], tail.mean()], atol=40)
    mean = mass @ counts
    between = WEIGHTS @ (each @ counts - mean) ** 2 / (mass @ (counts - mean) ** 2)
    assert_allclose([events.expected, loss.expected / 40, [loss.by_period.sum() / 40]], mean)
    assert_allclose([events.variance_shares.scenarios, 1 - loss.variance_shares.chance], between)


@pytest.mark.parametrize("method", ["analytic", "resample"])
def test_each_scenario_and_each_segment_is_a_portfolio_of_its_own(method):
    asked = {"method": method, "draws": 400}
    table = ask(scenarios=SCENARIOS, segment="side", **asked).to_frame()
    assert table.columns[:3] == ["segment", "scenario", "horizon"]
    alone = ask(scenario=SCENARIOS[1]["series"], segment="side", **asked)
    assert table.filter(scenario="slump").drop("scenario").equals(alone.to_frame())
    assert (alone.scenarios, alone.events.variance_shares.scenarios) == ([], None)
    half = ask(frame=LOANS.filter(side="b"), scenarios=SCENARIOS, **asked)
    assert table.filter(segment="b").drop("segment").equals(half.to_frame())
    sure = ask(scenarios=[SCENARIOS[0] | {"weight": 0.0}, SCENARIOS[1] | {"weight": 1.0}], segment="side", **asked)
    whole = sure.to_frame().filter(pl.col("scenario").is_null())
    assert_allclose(whole.drop("segment", "scenario"), alone.to_frame().drop("segment"))


def test_the_repr_and_the_figures_name_each_scenario():
    whole = ask(scenarios=SCENARIOS)
    assert ("slump (0.1)" in repr(whole), "slump" in repr(whole.scenarios[1])) == (True, True)
    events, losses = figures.portfolio(whole, MODEL.spec).values()
    assert (events.data[-1].name, list(losses.data[-1].y)) == (
        "slump (10%)",
        whole.scenarios[1].losses.expected[::-1].tolist(),
    )


@pytest.mark.parametrize(("module", "limit", "most"), [(assess, "MOST_POINTS", 1200), (resample, "MOST_WORK", 120_000)])
def test_the_limits_count_the_scenarios(module, limit, most, monkeypatch):
    monkeypatch.setattr(module, limit, most)
    assert ask(method="resample", draws=100).subject_count == 400
    with books.refused("too_large", "× scenarios"):
        ask(method="resample", draws=100, scenarios=SCENARIOS)
