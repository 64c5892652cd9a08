"""Losses that depend on when an event falls, against books simulated loan by loan."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.prediction.portfolio import holdings
from riskcast.prediction.portfolio.stored_shock import CommonShock
from tests import books

HORIZON, BOOKS = 8, 20_000
MODEL = riskcast.fit(books.start_stop(subjects=1500), books.spec("x", horizon=HORIZON, end_time="stop"))
CERTAIN = books.with_estimate(MODEL, covariance=0 * MODEL._fitted.predictor.covariance)
EXPOSURES = {
    "annuity": {"balance": "balance", "schedule": "annuity", "rate": "rate"},
    "linear": {"balance": "balance", "schedule": "linear"},
    "bullet": "balance",
    "revolving": {"balance": "balance", "limit": 150, "conversion_factor": 0.5},
}
TERMS = {"loss_given_default": 0.5, "discount_rate": "rate", "periods_per_year": 1}
LEFT = {"periods_left": "left"}


def loans(count):
    random = np.random.default_rng(count)
    columns = {"x": random.normal(0, 0.5, count), "balance": random.uniform(50, 200, count)}
    terms = {"rate": random.uniform(-0.05, 0.3, count), "left": random.integers(4, HORIZON + 1, count)}
    return pl.DataFrame({"id": range(count), "t": 0, **columns, **terms})


def forecast(model, frame, kind, **options):
    losses = TERMS | {"exposure": EXPOSURES[kind], "tail_level": 0.95}
    return model.portfolio(frame, at_risk_only=False, losses=losses, maturity=LEFT, horizons=[HORIZON], **options)


def costs_by_hand(kind, balance, rate, left):
    """By period, and then nothing for no event."""
    owed, costs = balance + (kind == "revolving") * max(150 - balance, 0) / 2, np.zeros(HORIZON + 1)
    for period in range(left):
        costs[period] = owed * 0.5 / (1 + rate) ** (period + 1)
        if kind == "annuity":
            owed += owed * rate - balance * rate / (1 - (1 + rate) ** -left)
        elif kind == "linear":
            owed -= balance / left
    return costs


@cache
def simulated(kind, count, shock):
    frame, random, total = loans(count), np.random.default_rng(1), np.zeros(BOOKS)
    hazards = -np.log1p(-CERTAIN.score(frame).event_probability.estimate)
    factors = np.exp(shock * random.standard_normal(BOOKS))
    for hazard, terms in zip(hazards, frame["balance", "rate", "left"].rows(), strict=True):
        total += costs_by_hand(kind, *terms)[np.searchsorted(hazard, random.exponential(size=BOOKS) / factors)]
    return total


@pytest.mark.parametrize("method", ["analytic", "resample"])
@pytest.mark.parametrize(
    ("kind", "count", "shock"), [*((kind, 60, 0) for kind in EXPOSURES), ("linear", 1100, 0), ("annuity", 200, 0.3)]
)
@pytest.mark.slow
def test_the_loss_is_distributed_as_that_of_simulated_books(kind, count, shock, method):
    model = CERTAIN
    if shock:
        model = riskcast.Model(replace(CERTAIN._model, shock=CommonShock((shock,), ((1.0,),), (9,))))
    draws = BOOKS // (1 + count // 300)
    loss, total = forecast(model, loans(count), kind, method=method, draws=draws).losses, simulated(kind, count, shock)
    lower, at_risk, upper = np.quantile(total, [0.025, 0.95, 0.975])
    found = np.concatenate([loss.lower, loss.upper, loss.value_at_risk, loss.expected_shortfall])
    # A limit from n draws has an error of 2.7 / √n standard deviations.
    error = 2.7 * total.std() * np.sqrt(1 / BOOKS + (method == "resample") / draws)
    assert_allclose(found, [lower, upper, at_risk, total[total >= at_risk].mean()], atol=3.5 * error, rtol=0)
    assert loss.expected.item() == pytest.approx(simulated(kind, count, 0).mean(), abs=4 * total.std() / BOOKS**0.5)


def test_one_loan_loses_what_it_owes_in_some_period():
    frame = loans(1).with_columns(left=HORIZON)
    chance = CERTAIN.score(frame).event_probability.estimate[0]
    levels = [1 - chance[0] / 2, 1 - (chance[0] + chance[1]) / 2, 0.1]
    loss = forecast(CERTAIN, frame, "annuity", quantiles=levels).losses
    costs = costs_by_hand("annuity", *frame["balance", "rate", "left"].row(0))
    assert_allclose([each.values.item() for each in loss.quantiles], [costs[0], costs[1], 0])


@pytest.mark.parametrize("kind", EXPOSURES)
def test_the_expected_loss_is_the_lifetime_provision_however_the_book_is_cut_up(kind, monkeypatch):
    whole = forecast(MODEL, frame := loans(300), kind)
    provision = MODEL.expected_loss(frame, exposure=EXPOSURES[kind], **TERMS, maturity=LEFT, at_risk_only=False)
    assert whole.losses.expected.item() == pytest.approx(provision.to_frame()["loss_lifetime"].sum())
    monkeypatch.setattr(holdings, "_CELLS_AT_ONCE", 70 * HORIZON)
    assert_allclose(forecast(MODEL, frame, kind).to_frame(), whole.to_frame())


def test_a_book_that_costs_nothing_loses_nothing():
    for method in ("analytic", "resample"):
        loss = forecast(MODEL, loans(1100).with_columns(balance=0), "linear", method=method, draws=100).losses
        assert_allclose([loss.expected, loss.upper, loss.expected_shortfall], 0)


def test_a_schedule_needs_a_maturity():
    with books.refused("invalid_request", "`maturity`"):
        MODEL.portfolio(loans(3), at_risk_only=False, losses=TERMS | {"exposure": EXPOSURES["linear"]})
