"""The analytic method against SciPy, finite differences and resampling; and losses against closed forms."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom, norm, poisson_binom

import riskcast
from riskcast.prediction.portfolio import assess
from riskcast.prediction.portfolio.analytic import Mixture
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK, CommonShock
from riskcast.prediction.portfolio.totals import Total
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import PredictionOptions
from tests import books
from tests.methods.joint import designs

BOOK = books.start_stop(subjects=3000)
MODEL = riskcast.fit(BOOK, books.spec("x", end_time="stop"))
CERTAIN = books.with_estimate(MODEL, covariance=0 * MODEL._fitted.predictor.covariance)
SHOCK = CommonShock((0.0, 0.2, 0.6), ((0.0, 0.1, 0.9), (0.3, 0.6, 0.1)), (9, 8))
LOSSES = {"exposure": "balance", "loss_given_default": "lgd", "discount_rate": 0.5, "periods_per_year": 4}


def loans(count, centre=-1):
    random = np.random.default_rng(count)
    columns = {
        "x": random.normal(centre, 1, count),
        "balance": random.lognormal(9, 0.6, count),
        "lgd": random.random(count),
    }
    return pl.DataFrame({"id": range(count), "t": 0, "due": random.integers(1, 6, count), **columns})


def ask(model, frame, **options):
    return model.portfolio(frame, at_risk_only=False, **options)


def shocked(model):
    return riskcast.Model(replace(model._model, shock=SHOCK))


@pytest.mark.parametrize(
    ("count", "centre", "tolerance"), [(1, 0, 1e-12), (200, 2, 1e-12), (60, 9, 1e-12), (4000, -7, 2e-5), (900, 1, 1e-3)]
)
def test_with_fixed_parameters_the_count_is_scipys_poisson_binomial(count, centre, tolerance):
    chances = CERTAIN.score(frame := loans(count, centre), horizons=[3]).event_probability.estimate[:, 0]
    holdings = assess.Holdings(CERTAIN._fitted.predictor, frame["x"].to_numpy()[:, None], 3, np.full(count, 3))
    *_, total = assess.totals(holdings, holdings.counted)
    counts, exact = np.arange(min(count, 600) + 1), poisson_binom(chances)
    assert_allclose(1 - Mixture.of(total, NO_SHOCK, whole=True).beyond(counts * 1.0), exact.cdf(counts), atol=tolerance)
    events = ask(CERTAIN, frame, horizons=[3], method="analytic", quantiles=[0.5]).events
    limits = [events.lower.item(), events.quantiles[0].values.item(), events.upper.item()]
    assert limits == np.searchsorted(exact.cdf(counts), [0.025, 0.5, 0.975]).tolist()
    assert events.variance_shares.chance == pytest.approx(1)


def test_a_shock_mixes_the_binomial_over_its_shifts():
    total = Total(np.array([0.01]), np.full((3, 1), 3000.0), 0, 0, 1, np.ones(7) / 7, np.eye(7)[6])
    shifts = np.outer(SHOCK.scales, norm.ppf(np.linspace(0, 1, 8001)[1::2]))
    counts = np.arange(200)
    exact = binom.cdf(counts[:, None, None], 3000, -np.expm1(-0.01 * np.exp(shifts))).mean(axis=2) @ SHOCK.weights[1]
    assert_allclose(1 - Mixture.of(total, SHOCK, whole=True).beyond(counts * 1.0), exact, atol=2e-3)


def with_gradient():
    for options in ({}, {"ties": "exit_first"}, {"likelihood": "exact_time"}, {"shared_steps": [0, 1]}):
        yield (
            riskcast.fit(books.start_stop(exits=2), books.spec("x", exits=2, end_time="stop", options=options)),
            loans(7),
        )
    yield designs.fit(designs.design("x", "late"), 200), loans(7).rename({"t": "time"})


def test_the_summed_gradient_equals_finite_differences():
    for model, frame in with_gradient():
        predictor, weights, left = model._fitted.predictor, frame["lgd"].to_numpy(), frame["due"].to_numpy()
        known = PredictionRequest.of(model._model, frame, PredictionOptions(), False).cohort(4, "current").inputs
        holdings = assess.Holdings(predictor, predictor.for_portfolio(known, 4), 4, left)
        nudges = 1e-6 * np.eye(predictor.parameters.size)
        up, down = (
            np.array(list(holdings.probabilities(predictor.parameters.ravel() + sign * nudges))) for sign in (1, -1)
        )
        probability, gradient = predictor.event_chances(holdings.values, np.tile(weights, (4, 1)), left, 4)
        assert_allclose(probability, (up + down)[:, 0] / 2, atol=1e-10)
        assert_allclose(gradient.cumsum(axis=0), (up - down) @ weights / 2e-6, atol=1e-7)


@pytest.mark.parametrize("model", [MODEL, shocked(MODEL)], ids=["independent", "shocked"])
@pytest.mark.parametrize(("count", "centre", "losses"), [(2500, -1, LOSSES), (2500, -5, None), (300, 1, None)])
@pytest.mark.slow
def test_wherever_auto_picks_analytic_it_agrees_with_resampling(model, count, centre, losses, monkeypatch):
    monkeypatch.setattr(assess, "SLOW_WORK", 0)
    asked = {"losses": losses, "maturity": "due", "draws": 8000}
    exact = ask(model, loans(count, centre), **asked, quantiles=[0.5])
    assert exact.method == "analytic"
    # Each limit lies between the draws that are four simulation errors either side of it.
    levels = [
        (level, level + sign * 4 * np.sqrt(level * (1 - level) / 8000))
        for level in (0.025, 0.5, 0.975)
        for sign in (-1, 1)
    ]
    drawn = ask(model, loans(count, centre), **asked, method="resample", quantiles=[each for _, each in levels])
    for one, other in filter(all, [(exact.events, drawn.events), (exact.losses, drawn.losses)]):
        found, bounds = (
            np.array([one.lower, one.quantiles[0].values, one.upper]),
            np.array([each.values for each in other.quantiles]),
        )
        assert ((bounds[::2] <= found) & (found <= bounds[1::2])).all()
    if losses:
        assert_allclose(drawn.losses.expected_shortfall, exact.losses.expected_shortfall, rtol=0.06)


def test_auto_resamples_when_that_is_quick_or_the_shortcut_is_unsound(monkeypatch):
    assert (ask(MODEL, loans(500)).method, ask(MODEL, loans(20_000)).method) == ("resample", "analytic")
    monkeypatch.setattr(assess, "SLOW_WORK", 0)
    one_giant = loans(3000).with_columns(balance=pl.when(id=0).then(1e9).otherwise("balance"))
    assert ask(MODEL, one_giant, losses=LOSSES, draws=100).method == "resample"
    forced, few = (ask(MODEL, one_giant, losses=LOSSES, draws=100, method=each) for each in ("analytic", "resample"))
    assert ("rough_approximation" in books.codes(forced.warnings), "few_draws" in books.codes(few.warnings)) == (
        True,
        True,
    )
    assert (forced.losses.expected_shortfall <= one_giant["balance"].sum()).all()
    thin = riskcast.fit(books.start_stop(subjects=30), MODEL.spec)
    far_apart = loans(3000).with_columns(x=pl.col("id") % 2 * 8.0 - 5)
    assert ask(thin, far_apart, draws=100).method == "resample"


@pytest.mark.parametrize("method", ["analytic", "resample"])
def test_the_expected_loss_is_each_periods_chance_times_its_discounted_cost(method):
    frame = loans(400)
    found = ask(MODEL, frame, losses=LOSSES, maturity="due", horizons=[3, 2], method=method).losses
    chances = np.diff(MODEL.score(frame).event_probability.estimate, prepend=0) * (
        np.arange(3) < frame["due"].to_numpy()[:, None]
    )
    by_period = (frame["balance"] * frame["lgd"]).to_numpy() @ chances / 1.5 ** (np.arange(1, 4) / 4)
    assert_allclose(found.by_period, by_period)
    assert_allclose(found.expected, by_period.cumsum()[[2, 1]])
    assert (
        np.diff([found.lower, found.expected, found.upper, found.value_at_risk, found.expected_shortfall], axis=0) > 0
    ).all()


@pytest.mark.parametrize("method", ["analytic", "resample"])
def test_value_at_risk_and_shortfall_of_equal_loans_are_the_binomials(method):
    frame = loans(2000).with_columns(x=0.5)
    chance = CERTAIN.score(frame.head(1), horizons=[2]).event_probability.estimate.item()
    costs = {"exposure": 100, "loss_given_default": 0.4, "tail_level": 0.95}
    found = ask(CERTAIN, frame, losses=costs, horizons=[2], method=method, draws=10_000).losses
    tail = 40 * binom.ppf(np.linspace(0.95, 1, 2001)[:-1], 2000, chance)
    assert [found.value_at_risk.item(), found.expected_shortfall.item()] == pytest.approx(
        [tail[0], tail.mean()], abs=60
    )


@pytest.mark.slow
def test_variance_shares_are_those_of_switching_each_source_on():
    @cache
    def variance(model):
        levels = np.linspace(0, 1, 201)[1::2]
        return np.var(
            [
                each.values
                for each in ask(model, loans(3000), method="resample", quantiles=levels, draws=6000).events.quantiles
            ],
            axis=0,
        )

    shares = ask(MODEL, loans(3000)).events.variance_shares
    assert_allclose(shares.chance, variance(CERTAIN) / variance(MODEL), rtol=0.1)
    assert_allclose([shares.chance + shares.parameters, shares.shock], [[1] * 3, [0] * 3], atol=1e-9)
    mild = riskcast.Model(replace(MODEL._model, shock=CommonShock((0.1,), ((1.0,),), (9,))))
    assert_allclose(1 - ask(mild, loans(3000)).events.variance_shares.shock, variance(MODEL) / variance(mild), rtol=0.1)


@pytest.mark.parametrize("method", ["analytic", "resample"])
def test_loans_that_mature_at_once_have_one_interval_at_every_horizon(method):
    def limits(*horizons):
        events = ask(
            shocked(MODEL), loans(1500).with_columns(due=1), maturity="due", horizons=horizons, method=method
        ).events
        return set(zip(events.lower, events.upper, strict=True))

    assert limits(1) == limits(3) == limits(1, 2, 3)


def test_an_exposure_that_is_not_as_of_the_landmark_is_warned_of():
    stale = [{"id": 1, "history": [{"t": 0, "x": 0, "balance": 9}, {"t": 1, "x": 0}]}]
    costs = {"exposure": "balance", "loss_given_default": 1}
    assert "blank_at_landmark" in books.codes(MODEL.portfolio(stale, losses=costs).warnings)
    ends = books.tape(BOOK).group_by("id").last().with_columns(balance=1)
    model = riskcast.fit(ends, books.spec(entry="origin"))
    assert "after_landmark" in books.codes(model.portfolio(ends, landmark=2, losses=costs).warnings)


def test_each_segment_is_a_portfolio_of_its_own():
    frame = loans(300).with_columns(state=pl.Series(["NY", " ny", "TX", None, "TX", "NY"] * 50))
    whole = ask(shocked(MODEL), frame, segment="state", losses=LOSSES)
    assert [(each.name, each.subject_count) for each in whole.segments] == [("", 50), ("NY", 150), ("TX", 100)]
    alone = ask(shocked(MODEL), frame.filter(state="TX"), losses=LOSSES)
    assert_allclose(whole.to_frame().filter(segment="TX").drop("segment"), alone.to_frame())
    assert_allclose(sum(each.losses.expected for each in whole.segments), whole.losses.expected)


def test_shock_none_is_algorithm_4_and_the_answer_says_which_was_used():
    used, unused = (ask(shocked(MODEL), loans(500), shock=shock) for shock in ("auto", "none"))
    assert unused.to_frame().equals(ask(MODEL, loans(500)).to_frame())
    assert (used.shock, books.codes(used.warnings)[0]) == ("calibrated", "shock_extrapolated")
    assert (unused.shock, books.codes(unused.warnings)[0]) == ("none", "assumes_independence")
    assert "needs a calendar" in ask(MODEL, loans(5)).warnings[0].detail
    assert (used.events.upper - used.events.lower > unused.events.upper - unused.events.lower).all()


@pytest.mark.parametrize(
    ("change", "losses", "code", "phrase"),
    [
        ({"lgd": 45}, {}, "out_of_bounds", "0.45"),
        ({"balance": -3}, {}, "out_of_bounds", "credit balance"),
        ({"balance": None}, {}, "blank_column", "not guessed"),
        ({}, {"periods_per_year": None}, "invalid_request", "`periods_per_year`"),
        ({}, {"discount_rate": 5}, "invalid_request", "discount_rate"),
        ({}, {"exposure": "balanse"}, "missing_column", "'balance'"),
    ],
)
def test_a_loss_is_never_guessed(change, losses, code, phrase):
    with books.refused(code, phrase):
        ask(MODEL, loans(5).with_columns(**change), losses=LOSSES | losses)
