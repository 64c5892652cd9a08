"""Data that would send a plain maximum-likelihood fit to infinity."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from riskcast.methods.forward import newton
from tests import books
from tests.books import codes, refused

BOOK = books.start_stop()
SPARED = BOOK.with_columns(spared=(pl.col("status").last().over("id") != "default") & (pl.col("flag") == 1))


def fit(book, *covariates, exits=1, horizon=3, **options):
    return riskcast.fit(book, books.spec(*covariates, exits=exits, horizon=horizon, end_time="stop", options=options))


def test_separation_without_the_prior_fails_and_names_the_term():
    with refused("not_converged", "'spared'", "'default' at step 0", "options.penalty"):
        fit(SPARED, "x", "spared", penalty="none")


def test_a_continuous_term_that_separates_fails_too():
    leaky = BOOK.with_columns(leak=(pl.col("status") == "default") * 10 + pl.col("x") / 10)
    with refused("not_converged", "'leak'"):
        fit(leaky, "flag", "leak", penalty="none")


def test_a_code_too_extreme_to_fit_around_is_named():
    never = BOOK.group_by("id", maintain_order=True).last().filter(status="current")["id"][0]
    with refused("not_converged", "extreme values dominate 'x'"):
        fit(BOOK.with_columns(x=pl.when(id=never).then(-1e12).otherwise("x")), "x")


def test_a_search_that_runs_out_of_iterations_fails(monkeypatch):
    monkeypatch.setattr(newton, "MOST_ITERATIONS", 2)
    with refused("not_converged", "still moving"):
        fit(BOOK, "x")


def test_a_level_with_no_events_has_finite_estimates_wide_intervals_and_a_warning():
    model = fit(SPARED, "x", "spared")
    effect = model.coefficients().filter(cause="default", step=0, term="spared").row(0, named=True)
    assert -6 < effect["estimate"] < -2
    assert effect["std_error"] > 0.8
    assert "'spared=1'" in next(each.detail for each in model.warnings if each.code == "level_without_outcomes")


@pytest.mark.parametrize("reference", ["false", "true"])
def test_a_category_level_with_no_events_is_named_whether_or_not_it_is_the_reference(reference):
    model = fit(SPARED, {"column": "spared", "kind": "category", "reference": reference})
    assert any("'default' never occurs with 'spared=True'" in each.detail for each in model.warnings)


@pytest.mark.parametrize("penalty", ["weak", "none"])
def test_an_exit_that_never_occurs_barely_moves_f(penalty):
    subject = books.one({"t": 0, "x": 0.5})
    model = fit(BOOK, "x", exits=2, penalty=penalty)
    scores, without = model.score(subject, include=["exits"]), fit(BOOK, "x", penalty=penalty).score(subject)
    sold = scores.exits["sold"]
    assert "no_outcomes" in codes(model.warnings)
    assert_allclose(scores.event_probability.estimate, without.event_probability.estimate, rtol=1e-3)
    assert (sold.estimate < 2e-3).all()
    assert (sold.upper > 10 * sold.estimate).all()


def test_loans_that_all_mature_within_the_horizon_leave_almost_nobody_active():
    young = BOOK.filter(pl.col("t") < pl.col("t").min().over("id") + 3)
    matures = (pl.col("status") == "current") & (pl.col("stop") == pl.col("t").min().over("id") + 3)
    model = fit(young.with_columns(status=pl.when(matures).then(pl.lit("payoff")).otherwise("status")), "x")
    assert "no_survivors" in codes(model.warnings)
    assert model.score(books.one({"t": 0, "x": 0}), include=["exits"]).still_active.estimate[0, 2] < 0.01


def test_late_steps_with_few_outcomes_share_the_last_step_that_has_five():
    model = fit(BOOK, "x", horizon=14)
    lengths = BOOK.group_by("id").agg(pl.len(), pl.col("status").last()).filter(status="default")["len"]
    last_start = lengths.sort()[-5] - 1
    blocks = [(each.first_step, each.last_step) for each in model.diagnostics.blocks if each.cause == "default"]
    assert blocks == [*((step, step) for step in range(last_start)), (last_start, 13)]
    assert {"shared_steps", "extrapolation"} <= set(codes(model.warnings))
    assert codes(model.score(books.one({"t": 0, "x": 0})).warnings) == ["extrapolation"]
    assert model.score(books.one({"t": 0, "x": 0}), horizons=[11]).warnings == []


def test_a_360_month_horizon_stays_small_and_finds_a_constant_rate():
    random = np.random.default_rng(0)
    waits, x = np.ceil(random.exponential(200, 2000)), random.normal(size=2000)
    status = np.where(waits <= 480, "default", "current")
    book = pl.DataFrame({"id": range(2000), "t": 0, "stop": np.minimum(waits, 480), "status": status, "x": x})
    model = fit(book, "x", exits=0, horizon=360)
    survival = model.score(books.one({"t": 0, "x": 0}), horizons=[12, 120, 360]).survival
    assert len(model.diagnostics.blocks) == 37
    assert (np.abs(survival.estimate - np.exp(-np.array([12, 120, 360]) / 200)) < 3 * survival.std_error).all()


def test_the_papers_fifteen_covariate_pbc_model_fits_with_default_options():
    names = "trt age ascites hepato spiders edema bili chol albumin alk.phos ast platelet protime stage"
    covariates = [{"column": "sex", "kind": "category"}, *({"column": name} for name in names.split())]
    model = riskcast.fit(examples.pbc(), examples.pbc_spec() | {"covariates": covariates})
    patients = model.score(examples.pbc().filter(pl.col("id").is_in([2, 97])), landmark=0).event_probability
    assert model.coefficients().height == 2 * 4 * 16
    # The paper's figure 3: patient 97, who died within two years, is far above patient 2, who survived.
    assert (patients.lower[1] > patients.upper[0]).all()


def test_too_many_coefficients_are_refused_before_fitting():
    many = BOOK.with_columns(group=pl.col("id").str.slice(1).cast(pl.Int64) % 190)
    with refused("too_large", "coefficients", "shared_steps"):
        fit(many.with_columns(pl.col("t", "stop") * 20), {"column": "group", "kind": "category"}, horizon=40)


@pytest.mark.parametrize("rule", ["auto", "none", [0, 1, 2]])
def test_later_steps_with_no_outcomes_do_not_dilute_the_step_that_has_them(rule):
    book = pl.DataFrame({"id": range(1000), "t": 0, "stop": [1] * 200 + [12] * 800})
    book = book.with_columns(status=pl.col("stop").replace_strict({1: "default", 12: "current"}))
    model = fit(book, exits=0, horizon=12, shared_steps=rule)
    event = model.score(books.one({"t": 0})).event_probability.estimate[0]
    assert event[0] == pytest.approx(200 / (200 + 12 * 800))
    assert event[-1] == pytest.approx(event[0], rel=0.01)
    # A fifth of the subjects default on entry, which no model without the age can say.
    assert codes(model.warnings) == ["no_outcomes", "miscalibrated"]
