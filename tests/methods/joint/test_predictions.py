"""A joint model's curves against the simulator, and what must not change them."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from tests import books
from tests.methods.joint import designs

PLAN = designs.design("x", "price", "marker", "walk", "late", at_end=["late"], visit_chance=0.4)
HISTORY = [
    {"time": 0, "x": 0.4, "price": 101, "marker": 0.2, "walk": 2.5},
    {"time": 2, "x": 0.4, "price": 104, "marker": 0.9, "late": 1},
    {"time": 3, "x": 0.4, "price": 103, "walk": 1.7},
]
SUBJECT = {"id": "a", "history": HISTORY}
EXTRAS = ["exits", "future_count", "rmrl"]


@cache
def model():
    return designs.fit(PLAN, 400, draws=32)


def curves(scores, part="estimate"):
    found = [scores.event_probability, scores.survival, scores.exits["payoff"], scores.still_active]
    return np.array([getattr(each, part) for each in (*found, scores.future_count, scores.rmrl)])


def score(subjects, **options):
    return model().score(subjects, **{"horizons": [1, 3, 5], "include": EXTRAS} | options)


def assert_frequency(predicted, happened):
    """Within four of the simulator's standard errors, and the error of the prediction's own draws."""
    assert abs(predicted - happened.mean()) < 4 * happened.std() / np.sqrt(len(happened)) + 0.003 * predicted


@pytest.mark.parametrize(
    ("landmark", "count", "fields"),
    [(0, 0, {}), (3, None, {"steps_per_period": 2}), (3, 1, {}), (2, 1, {"exact_times": True, "steps_per_period": 2})],
)
def test_curves_equal_the_simulators_frequencies(landmark, count, fields):
    plan = designs.design("x", "marker", "walk", "late", periods=8, **fields)
    fitted = designs.fit(plan, 300, draws=16)
    history = [{"time": 0, "x": 0.5}, {"time": landmark, "x": 0.5, "late": count}][: 1 + bool(landmark)]
    scores = fitted.score([{"id": "a", "history": history}], horizons=[1, 5], include=EXTRAS)

    world = designs.as_fitted(fitted, plan)
    world["covariates"][0] |= {"mean": 0.5, "sd": 0}
    rows = riskcast.simulate(world, 200_000).filter(pl.col("time") >= landmark)
    now = rows.filter(True if count is None else pl.col("late") == count, time=landmark, status="active")
    for at, horizon in enumerate(scores.horizons):
        then = now.join(rows.filter(pl.col("time") <= landmark + horizon).group_by("id").last(), on="id", suffix="'")
        assert_frequency(scores.event_probability.estimate[0, at], then["status'"] == "default")
        assert_frequency(scores.exits["payoff"].estimate[0, at], then["status'"] == "payoff")
        assert_frequency(scores.still_active.estimate[0, at], then["status'"] == "active")
        assert_frequency(scores.future_count.estimate[0, at], then["late'"] - then["late"])


def test_survival_is_the_simulators_with_no_exits_after_the_landmark():
    plan = designs.design("walk", "late", periods=6)
    fitted = designs.fit(plan, 300)
    world = designs.as_fitted(fitted, plan)
    world["exits"][0]["rate"][2:] = [0]
    end = riskcast.simulate(world, 200_000).group_by("id").last().filter(pl.col("time") > 2)
    survival = fitted.score([{"id": "a", "history": [{"time": 2}]}], horizons=[4]).survival
    assert_frequency(survival.estimate.item(), end["status"] == "active")


def test_a_path_that_was_seen_is_carried_on():
    """Given one exact value, a line's slope and a walk's next value are normal, so quadrature gives F."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    for name in ("line", "walk"):
        plan = designs.design(name, exits=False)
        world = designs.as_fitted(fitted := designs.fit(plan, 300, baseline=1), plan)
        own, rate, effect = world["covariates"][0], world["event"]["rate"][0], world["event"]["effects"][name]
        if name == "line":
            path = 1.8 + np.outer([0.5, 1.5], own["slope_mean"] + own["slope_sd"] * nodes)
        else:
            kept = np.exp(-own["reversion"])
            path = [
                1.8 + 0 * nodes,
                own["mean"] + kept * (1.8 - own["mean"]) + own["sd"] * np.sqrt(1 - kept**2) * nodes,
            ]
        expected = -np.expm1(-rate * np.exp(effect * np.array(path)).cumsum(axis=0)) @ weights / weights.sum()
        found = fitted.score([{"id": "a", "history": [{"time": 0, name: 1.8}]}], horizons=[1, 2])
        assert_allclose(found.event_probability.estimate[0], expected, rtol=1e-3)


def test_a_scenario_is_followed_from_the_second_period_and_its_last_value_carries_on():
    plan = designs.design("price", exits=False)
    world = designs.as_fitted(fitted := designs.fit(plan, 400, baseline=1), plan)["event"]
    subject = {"id": "a", "history": [{"time": 2, "price": 100}]}

    def assert_follows(prices, subject=subject, **options):
        hazard = np.cumsum(world["rate"][0] * np.exp(world["effects"]["price"] * np.array(prices)))
        assert_allclose(fitted.score([subject], horizons=[1, 2, 3, 4], **options).survival.estimate[0], np.exp(-hazard))

    assert_follows([100] * 4)
    assert_follows([100, 95, 91, 91], scenario={"price": [95, 91]})
    assert_follows([100, 108, 108, 108], subject | {"scenario": {"price": [108]}}, scenario={"price": [95]})
    assert "out_of_range" in designs.codes(fitted.score([subject], scenario={"price": [20]}).subject_warnings[0])
    with pytest.raises(riskcast.InputError, match=r"'prise' is not an `external` covariate\. Use 'price'"):
        fitted.score([subject], scenario={"prise": [95]})


def test_standard_errors_are_the_delta_methods():
    predictor = model()._fitted.predictor
    sizes, axes = np.linalg.eigh(predictor.covariance)

    def moved(shift):
        estimate = replace(predictor.estimate, parameters=predictor.parameters + shift, covariance=0 * axes)
        return curves(
            books.with_predictor(model(), replace(predictor, estimate=estimate)).score(
                [SUBJECT], horizons=[1, 3, 5], include=EXTRAS
            )
        )

    slopes = [(moved(1e-4 * each) - moved(-1e-4 * each)) / 2e-4 for each in (axes * np.sqrt(sizes.clip(0))).T]
    assert_allclose(curves(score([SUBJECT]), "std_error"), np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_company_order_later_rows_and_saving_change_nothing():
    alone = score([SUBJECT])
    later = {"time": 4, "x": 0.4, "price": 90, "marker": 3, "walk": 4, "late": 4}
    other = {"id": "b", "history": [later | {"time": 7}]}
    together = score([other, {"id": "a", "history": [later, *HISTORY[::-1]], "landmark": 3}])
    reloaded = riskcast.load(model().to_bytes()).score([SUBJECT], horizons=[1, 3, 5], include=EXTRAS)
    for part in ("estimate", "std_error"):
        assert_allclose(curves(together, part)[:, 1:], curves(alone, part), rtol=1e-6)
        assert_array_equal(curves(reloaded, part), curves(alone, part))


def test_curves_are_monotone_and_bounded_and_outcomes_add_to_one():
    extremes = [{"id": str(x), "history": [{"time": 1, "x": x, "price": 100, "walk": x}]} for x in (-1e9, -9, 9, 1e9)]
    scores = score([SUBJECT, *extremes], horizons=range(1, 13), include=[*EXTRAS, "bands"])
    event, survival, payoff, active, count, _ = curves(scores)
    assert_allclose(event + payoff + active, 1)
    assert all((np.diff(each) >= 0).all() for each in (event, -survival, payoff, count))
    for each in (scores.event_probability, scores.survival):
        limits = [0 * event, each.band_lower, each.lower, each.estimate, each.upper, each.band_upper, 1 + 0 * event]
        assert (np.diff(limits, axis=0) >= -1e-12).all()


@pytest.mark.parametrize(
    ("history", "code"),
    [
        ([{"time": 3, "x": 0, "price": 100}], "never_seen"),
        ([HISTORY[0] | {"time": 11}], "extrapolation"),
        ([HISTORY[0] | {"walk": 40}], "out_of_range"),
        ([HISTORY[0] | {"price": None}], "filled"),
    ],
)
def test_a_doubtful_subject_is_warned_of(history, code):
    sound, doubtful = score([SUBJECT, {"id": "b", "history": history}]).subject_warnings
    assert (sound, code in designs.codes(doubtful)) == ([], True)


def test_a_final_value_repeated_on_every_row_is_not_read_before_the_end():
    plan = designs.design("x", "late", at_end=["late"])
    rows, spec = riskcast.simulate(plan, 300), plan.spec()
    spec["covariates"][1]["observed"] = "at_end"
    fitted = riskcast.fit(rows, spec)
    repeated, blank = (
        fitted.score(rows.with_columns(late=late), landmark=2, at_risk_only=True).event_probability.estimate
        for late in (pl.last("late").over("id"), None)
    )
    assert_array_equal(repeated, blank)
    closed = fitted.score([{"id": "a", "history": [{"time": 4, "x": 0, "late": 2}]}])
    assert designs.codes(closed.subject_warnings[0]) == {"value_at_end", "extrapolation"}


def test_a_portfolio_has_the_spread_of_chance_and_of_the_parameters():
    fitted = designs.fit(designs.design("x", "late", at_end=["late"]), 500)
    alike = [{"id": at, "history": [{"time": 2, "x": 0.3, "late": 1}]} for at in range(2000)]
    one = fitted.score(alike[:1], horizons=[6]).event_probability
    chance, error = one.estimate.item(), one.std_error.item()
    events = fitted.portfolio(alike, horizons=[6], draws=10_000).events
    spread = np.sqrt(2000 * chance * (1 - chance) + (2000 * error) ** 2)
    assert events.expected.item() == pytest.approx(2000 * chance)
    assert (events.upper - events.lower).item() == pytest.approx(2 * 1.96 * spread, rel=0.04)
    assert (events.upper + events.lower).item() / 2 == pytest.approx(2000 * chance, abs=0.2 * spread)


def test_with_flat_baselines_a_landmark_between_steps_changes_nothing():
    fitted = designs.fit(designs.design("late"), 300, baseline=1)
    subjects = [{"id": str(at), "history": [{"time": at, "late": 1}]} for at in (3, 3.3, 3.5, 4)]
    found = curves(fitted.score(subjects, horizons=[1, 6], include=EXTRAS))
    assert_allclose(found, np.repeat(found[:, :1], 4, axis=1), rtol=1e-5)


@pytest.mark.parametrize(
    ("last", "code"), [({"time": 1, "price": None}, "carried_forward"), ({"time": 6}, "stale_history")]
)
def test_an_old_value_of_a_series_is_warned_of(last, code):
    assert code in designs.codes(score([{"id": "a", "history": [HISTORY[0], last]}]).subject_warnings[0])


def test_a_history_too_large_to_hold_is_refused():
    with books.refused("too_large", "Check the times and counts"):
        score([{"id": "a", "history": [HISTORY[0] | {"time": 2024, "late": 300}]}])
