"""A joint model's curves against the simulator, and what must not change them."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from tests import books
from tests.methods.joint import designs

DESIGN = designs.design("x", "price", "marker", "walk", "late", at_end=["late"], visit_chance=0.4)
HISTORY = [
    {"time": 0, "x": 0.4, "price": 101, "marker": 0.2, "walk": 2.5},
    {"time": 2, "x": 0.4, "price": 104, "marker": 0.9, "late": 1},
    {"time": 3, "x": 0.4, "price": 103, "walk": 1.7},
]
SUBJECT = {"id": "a", "history": HISTORY}
EXTRAS = ["exits", "future_count", "rmrl"]


@cache
def model():
    return designs.fit(DESIGN, 400, draws=32)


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
@pytest.mark.slow
def test_curves_equal_the_simulators_frequencies(landmark, count, fields):
    design = designs.design("x", "marker", "walk", "late", periods=8, **fields)
    fitted = designs.fit(design, 300, draws=16)
    history = [{"time": 0, "x": 0.5}]
    if landmark:
        history.append({"time": landmark, "x": 0.5, "late": count})
    scores = fitted.score([{"id": "a", "history": history}], horizons=[1, 5], include=EXTRAS)

    truth = designs.as_fitted(fitted, design)
    truth["covariates"][0] |= {"mean": 0.5, "sd": 0}
    rows = riskcast.simulate(truth, 200_000).filter(pl.col("time") >= landmark)
    now = rows.filter(True if count is None else pl.col("late") == count, time=landmark, status="active")
    for at, horizon in enumerate(scores.horizons):
        then = now.join(rows.filter(pl.col("time") <= landmark + horizon).group_by("id").last(), on="id", suffix="'")
        assert_frequency(scores.event_probability.estimate[0, at], then["status'"] == "default")
        assert_frequency(scores.exits["payoff"].estimate[0, at], then["status'"] == "payoff")
        assert_frequency(scores.still_active.estimate[0, at], then["status'"] == "active")
        assert_frequency(scores.future_count.estimate[0, at], then["late'"] - then["late"])


def test_survival_is_the_simulators_with_no_exits_after_the_landmark():
    design = designs.design("walk", "late", periods=6)
    fitted = designs.fit(design, 300)
    truth = designs.as_fitted(fitted, design)
    truth["exits"][0]["rate"][2:] = [0]
    end = riskcast.simulate(truth, 200_000).group_by("id").last().filter(pl.col("time") > 2)
    survival = fitted.score([{"id": "a", "history": [{"time": 2}]}], horizons=[4]).survival
    assert_frequency(survival.estimate.item(), end["status"] == "active")


def test_an_observed_path_is_projected_forward():
    """Given one exact value, a linear path's slope and a Markov path's next value are normal, so quadrature gives F."""
    grid, weights = np.polynomial.hermite_e.hermegauss(40)
    for name in ("line", "walk"):
        design = designs.design(name, exits=False)
        fitted = designs.fit(design, 300, baseline=1)
        truth = designs.as_fitted(fitted, design)
        own = truth["covariates"][0]
        rate = truth["event"]["rate"][0]
        effect = truth["event"]["effects"][name]
        if name == "line":
            path = 1.8 + np.outer([0.5, 1.5], own["slope_mean"] + own["slope_sd"] * grid)
        else:
            kept = np.exp(-own["reversion"])
            path = [
                1.8 + 0 * grid,
                own["mean"] + kept * (1.8 - own["mean"]) + own["sd"] * np.sqrt(1 - kept**2) * grid,
            ]
        expected = -np.expm1(-rate * np.exp(effect * np.array(path)).cumsum(axis=0)) @ weights / weights.sum()
        found = fitted.score([{"id": "a", "history": [{"time": 0, name: 1.8}]}], horizons=[1, 2])
        assert_allclose(found.event_probability.estimate[0], expected, rtol=1e-3)


PRICED = designs.design("price", exits=False)
AT_PAR = {"id": "a", "history": [{"time": 2, "price": 100}]}


@pytest.fixture(scope="module")
def priced():
    return designs.fit(PRICED, 400, baseline=1)


def assert_follows(fitted, prices, subject=AT_PAR, **options):
    event = designs.as_fitted(fitted, PRICED)["event"]
    hazard = np.cumsum(event["rate"][0] * np.exp(event["effects"]["price"] * np.array(prices)))
    assert_allclose(fitted.score([subject], horizons=[1, 2, 3, 4], **options).survival.estimate[0], np.exp(-hazard))


def test_with_no_scenario_a_series_stays_at_its_last_value(priced):
    assert_follows(priced, [100] * 4)


def test_a_scenario_is_followed_from_the_second_period(priced):
    assert_follows(priced, [100, 95, 91, 91], scenario={"price": [95, 91]})


def test_a_subjects_own_scenario_overrides_the_shared_one(priced):
    assert_follows(priced, [100, 108, 108, 108], AT_PAR | {"scenario": {"price": [108]}}, scenario={"price": [95]})


def test_a_scenario_outside_the_fits_range_is_warned_of(priced):
    assert "out_of_range" in designs.codes(priced.score([AT_PAR], scenario={"price": [20]}).subject_warnings[0])


def test_a_scenario_for_an_unknown_series_is_refused(priced):
    with pytest.raises(riskcast.InputError, match=r"'prise' is not an `external` covariate\. Use 'price'"):
        priced.score([AT_PAR], scenario={"prise": [95]})


def test_standard_errors_are_the_delta_methods():
    predictor = model()._fitted.predictor
    sizes, axes = np.linalg.eigh(predictor.covariance)

    def moved(shift):
        other = books.with_estimate(model(), parameters=predictor.parameters + shift, covariance=0 * axes)
        return curves(other.score([SUBJECT], horizons=[1, 3, 5], include=EXTRAS))

    slopes = [(moved(1e-4 * each) - moved(-1e-4 * each)) / 2e-4 for each in (axes * np.sqrt(sizes.clip(0))).T]
    assert_allclose(curves(score([SUBJECT]), "std_error"), np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_other_subjects_row_order_and_later_rows_do_not_change_a_score():
    alone = score([SUBJECT])
    later = {"time": 4, "x": 0.4, "price": 90, "marker": 3, "walk": 4, "late": 4}
    other = {"id": "b", "history": [later | {"time": 7}]}
    together = score([other, {"id": "a", "history": [later, *HISTORY[::-1]], "landmark": 3}])
    for part in ("estimate", "std_error"):
        assert_allclose(curves(together, part)[:, 1:], curves(alone, part), rtol=1e-6)


def test_saving_a_model_does_not_change_a_score():
    alone = score([SUBJECT])
    reloaded = riskcast.load(model().to_bytes()).score([SUBJECT], horizons=[1, 3, 5], include=EXTRAS)
    for part in ("estimate", "std_error"):
        assert_array_equal(curves(reloaded, part), curves(alone, part))


@pytest.fixture(scope="module")
def extreme_scores():
    extremes = [{"id": str(x), "history": [{"time": 1, "x": x, "price": 100, "walk": x}]} for x in (-1e9, -9, 9, 1e9)]
    return score([SUBJECT, *extremes], horizons=range(1, 13), include=[*EXTRAS, "bands"])


def test_the_outcomes_probabilities_add_to_one(extreme_scores):
    event, _, payoff, active, _, _ = curves(extreme_scores)
    assert_allclose(event + payoff + active, 1)


def test_curves_are_monotone(extreme_scores):
    event, survival, payoff, _, count, _ = curves(extreme_scores)
    assert all((np.diff(each) >= 0).all() for each in (event, -survival, payoff, count))


def test_intervals_and_bands_are_nested_between_zero_and_one(extreme_scores):
    for each in (extreme_scores.event_probability, extreme_scores.survival):
        zeros = np.zeros_like(each.estimate)
        limits = [zeros, each.band_lower, each.lower, each.estimate, each.upper, each.band_upper, zeros + 1]
        assert (np.diff(limits, axis=0) >= -1e-12).all()


@pytest.mark.parametrize(
    ("history", "code"),
    [
        ([{"time": 3, "x": 0, "price": 100}], "never_seen"),
        ([HISTORY[0] | {"time": 20}], "extrapolation"),
        ([HISTORY[0] | {"walk": 40}], "out_of_range"),
        ([HISTORY[0] | {"price": None}], "filled"),
    ],
)
def test_a_doubtful_subject_is_warned_of(history, code):
    sound, doubtful = score([SUBJECT, {"id": "b", "history": history}]).subject_warnings
    assert (sound, code in designs.codes(doubtful)) == ([], True)


def test_a_final_value_repeated_on_every_row_is_not_read_before_the_end():
    design = designs.design("x", "late", at_end=["late"])
    rows = riskcast.simulate(design, 300)
    spec = design.spec()
    spec["covariates"][1]["observed"] = "at_end"
    fitted = riskcast.fit(rows, spec)
    repeated, blank = (
        fitted.score(rows.with_columns(late=late), landmark=2, at_risk_only=True).event_probability.estimate
        for late in (pl.last("late").over("id"), None)
    )
    assert_array_equal(repeated, blank)
    closed = fitted.score([{"id": "a", "history": [{"time": 4, "x": 0, "late": 2}]}])
    assert designs.codes(closed.subject_warnings[0]) == {"value_at_end"}


def test_a_portfolio_has_the_spread_of_chance_and_of_the_parameters():
    fitted = designs.fit(designs.design("x", "late", at_end=["late"]), 500)
    alike = [{"id": at, "history": [{"time": 2, "x": 0.3, "late": 1}]} for at in range(2000)]
    one = fitted.score(alike[:1], horizons=[6]).event_probability
    chance = one.estimate.item()
    error = one.std_error.item()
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
