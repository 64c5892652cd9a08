"""Fits with a credit cycle, by both methods, and what is asked of them."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from benchmarks.shocked_books import SPEC, tape_under
from tests import books

MONTHS = 30
PATH = np.append(0.4 * np.sin(np.arange(MONTHS - 7) / 2), [0.4, 0.8, *[1.2] * 6])
TAPE = tape_under(PATH, 4000, np.random.default_rng(0))
NOW = TAPE.filter(month=MONTHS, status="open").with_columns(
    balance=1 + pl.col("id") % 7, due=MONTHS + 1 + pl.col("id") % 9
)
SPECS = {
    "forward": SPEC,
    "joint": SPEC
    | {"method": "joint", "covariates": [{"column": "score"}]}
    | {"data": SPEC["data"] | {"origin": "opened"}, "options": {"baseline": 1}},
}
MIDPOINTS = ((np.arange(100) + 0.5) / 100).tolist()
either_method = pytest.mark.parametrize("method", SPECS)


def with_origin(frame):
    return frame.join(TAPE.group_by("id").agg(opened=pl.min("month")), on="id", maintain_order="left")


@cache
def model_of(method, shock="auto"):
    spec = SPECS[method]
    return riskcast.fit(with_origin(TAPE), spec | {"options": spec.get("options", {}) | {"shock": shock}})


def first_month(model, frame=NOW, **asked):
    return model.score(with_origin(frame), horizons=[1], **asked).event_probability


@either_method
def test_current_risk_follows_the_cycle_and_long_run_risk_is_the_historys(method):
    model, without = model_of(method), first_month(model_of(method, "none")).estimate.sum()
    truth = np.exp(-5.3 - 0.5 * NOW["score"] + 0.6 * NOW["strain"] + PATH[-1]).sum()
    assert first_month(model).estimate.sum() == pytest.approx(truth, rel=0.25)
    assert first_month(model, cycle="long_run").estimate.sum() == pytest.approx(without, rel=0.1)
    assert without < 0.6 * truth


@either_method
def test_a_landmark_inside_the_data_takes_that_dates_state(method):
    model, calm = model_of(method), TAPE.filter(month=11, status="open")
    assert first_month(model, calm).estimate.sum() < 0.8 * first_month(model, calm, cycle="long_run").estimate.sum()


@either_method
def test_a_stale_snapshot_has_wider_intervals_and_warns(method):
    found = [
        model_of(method).score(with_origin(NOW[:1]).with_columns(pl.col("month", "opened") + later), horizons=[1])
        for later in (0, 6, 7)
    ]
    assert [books.codes(each.subject_warnings[0]).count("stale_cycle") for each in found] == [0, 0, 1]
    widths = [(each.event_probability.upper / each.event_probability.lower).item() for each in found]
    assert widths[1] > 1.5 * widths[0]


@either_method
@pytest.mark.parametrize("cycle", ["current", "long_run"])
@pytest.mark.parametrize("counting", ["analytic", "resample"])
@pytest.mark.slow
def test_scores_counts_and_losses_are_of_one_distribution(method, cycle, counting):
    model, now = model_of(method), with_origin(NOW[:600])
    asked = {"horizons": [2, 6], "cycle": cycle, "maturity": "due"}
    losses = {"exposure": "balance", "loss_given_default": 0.5}
    found = model.portfolio(now, **asked, method=counting, draws=8000, quantiles=MIDPOINTS, losses=losses)
    chances = model.score(now, **asked).event_probability.estimate
    assert (found.shock, found.cycle) == ("calibrated", cycle)
    for total, weights in ((found.events, np.ones(600)), (found.losses, now["balance"].to_numpy() / 2)):
        assert_allclose(total.expected, weights @ chances, rtol=1e-9)
        assert_allclose(np.mean([each.values for each in total.quantiles], axis=0), total.expected, rtol=0.02)


@either_method
def test_shock_none_keeps_the_centre_and_narrows_the_interval(method):
    used, unused = (model_of(method).portfolio(with_origin(NOW), horizons=[6], shock=each) for each in ("auto", "none"))
    assert_allclose(unused.events.expected, used.events.expected)
    assert unused.events.upper - unused.events.lower < 0.5 * (used.events.upper - used.events.lower)
    assert (unused.shock, books.codes(unused.warnings)[0]) == ("none", "assumes_independence")


@either_method
def test_the_outcomes_chances_add_up_to_one_and_reasons_to_the_risk(method):
    scores = model_of(method).score(with_origin(NOW[:5]), include=["exits", "reasons"])
    event, reasons = scores.event_probability.estimate, scores.reasons
    assert_allclose(event + scores.exits["payoff"].estimate + scores.still_active.estimate, 1)
    assert (scores.survival.estimate < 1 - event + 1e-12).all()
    hazards = -np.log1p(-np.array([event[:, -1], reasons.reference_probability]))
    assert_allclose(reasons.contributions.sum(axis=1), np.log(hazards[0] / hazards[1]), atol=1e-9)


@either_method
def test_a_saved_model_keeps_its_cycle(method):
    model, loaded = model_of(method), riskcast.load(model_of(method).to_bytes())
    assert loaded.diagnostics.cycle == model.diagnostics.cycle
    assert_array_equal(first_month(loaded, NOW[:3]).upper, first_month(model, NOW[:3]).upper)


@either_method
def test_diagnostics_show_the_cycle_and_its_fan(method):
    points = pl.DataFrame(model_of(method).diagnostics.cycle).filter(cause="default")
    past, fan = points.filter(is_forecast=False), points.filter(is_forecast=True)
    assert points["time"].to_list() == list(range(1, MONTHS + 7))
    assert np.corrcoef(past["estimate"].log(), PATH[1:])[0, 1] > 0.85
    assert (fan["upper"] / fan["lower"])[-1] > (fan["upper"] / fan["lower"])[0]
    assert (np.diff(points["lower", "lower_quartile", "upper_quartile", "upper"].to_numpy()) > 0).all()


def test_the_kernels_equal_the_numpy_curves_at_any_mix_of_dates():
    rows = TAPE.filter(status="open").sample(40, seed=0).with_columns(id=pl.int_range(40), score=pl.col("score") * 4)
    model, asked = model_of("forward"), {"horizons": [1, 6, 9], "tail": "flat"}
    compiled, plain = model.score(rows, **asked), model.score(rows, include=["exits"], **asked)
    assert_allclose(books.curves(compiled), books.curves(plain)[:, :9], rtol=1e-8)
    assert_allclose(books.curves(model.score(rows[:1], **asked)), books.curves(compiled)[:3], rtol=1e-12)


def test_a_crisis_stays_out_of_the_effect_of_a_covariate_that_rose_with_it():
    tape = TAPE.with_columns(newer=pl.col("month") / MONTHS + 0.2 * np.random.default_rng(0).normal(size=TAPE.height))
    spec = SPEC | {"horizon": 1, "covariates": [*SPEC["covariates"], {"column": "newer"}]}
    with_cycle, without = (
        riskcast.fit(tape, spec | {"options": {"shock": shock}}).summary().filter(cause="default", term="newer")
        for shock in ("auto", "none")
    )
    assert without["p_value"].item() < 1e-6 < 0.01 < with_cycle["p_value"].item()


def test_dates_give_the_cycle_that_numbered_months_do():
    month_end = pl.date(2020, 1, 1).dt.offset_by(pl.format("{}mo", "month")).dt.month_end()
    model = riskcast.fit(TAPE.with_columns(month=month_end), SPEC | {"period": "month"})
    found = model.score(NOW[:3].with_columns(month=month_end))
    assert_allclose(books.curves(found), books.curves(model_of("forward").score(NOW[:3])), rtol=1e-9)
    assert model.diagnostics.cycle[MONTHS].time == "2022-08-31"


def test_a_status_that_leads_gives_the_same_cycle():
    led = TAPE.with_columns(pl.col("status").shift(-1).over("id")).filter(TAPE["status"] == "open")
    model = riskcast.fit(led, SPEC | {"data": SPEC["data"] | {"status_lead": 1}})
    found, expected = (first_month(each, NOW[:3].drop("status")) for each in (model, model_of("forward")))
    assert_allclose(found.estimate, expected.estimate, rtol=0.01)


def test_a_model_without_a_cycle_answers_the_same_on_either_basis():
    model = model_of("forward", "none")
    current, long_run = (model.score(NOW[:3], cycle=each) for each in ("current", "long_run"))
    assert (long_run.cycle, model.diagnostics.cycle) == (None, ())
    assert_array_equal(books.curves(current), books.curves(long_run))
