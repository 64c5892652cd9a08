"""External series and scenarios, on books whose truth is known."""

from functools import cache

import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks.scenario_books import EFFECT, Book
from riskcast.methods.forward.economy.dynamics import _burg

BOOK = Book.simulate(0, loans=3000, months=40)
TABLES, NOW = BOOK.tables(), BOOK.tape.filter(t=BOOK.months, status="open")
PAST = BOOK.unemployment[0, : BOOK.months + 1]


@cache
def fitted(shock="auto", **series):
    spec = BOOK.spec(**series) | {"exits": [], "options": {"shock": shock}}
    return riskcast.fit(BOOK.tape.filter(pl.col("status") != "paid"), spec, tables=TABLES)


def effects(model):
    own = model.coefficients().filter(cause="default", term="unemployment")
    return own["estimate"].to_numpy(), own["std_error"].to_numpy()


def hazards(model, path, **options):
    scores = model.score(NOW[:1], tables=TABLES, scenario={"unemployment": path}, **options)
    return np.diff(-np.log(scores.survival.estimate[0]), prepend=0)


def codes(result):
    return [each.code for each in result.warnings]


def test_the_effect_is_recovered_and_a_known_future_is_forecast():
    model = riskcast.load(riskcast.fit(BOOK.tape, BOOK.spec(), tables=TABLES).to_bytes())
    estimate, error = effects(model)
    assert (np.abs(estimate - EFFECT) < 2.5 * error).all()
    assert (error < 0.15).all()
    scenarios = (BOOK.scenario(), {"unemployment": [PAST[-1]]}, {})
    known, steady, unknown = (model.portfolio(NOW, tables=TABLES, scenario=each).events for each in scenarios)
    counts = BOOK.future_counts(np.random.default_rng(0), 200)
    assert known.lower[-1] < counts.mean() < known.upper[-1]
    assert steady.upper[-1] / steady.lower[-1] < unknown.upper[-1] / unknown.lower[-1]


@pytest.mark.parametrize(
    ("series", "change"),
    [
        ({}, [0, 1, 2, 2, 2, 2]),
        ({"lag": 2}, [0, 0, 0, 1, 2, 2]),
        ({"summary": "level", "window": 2}, [0, 0.5, 1.5, 2, 2, 2]),
        ({"summary": "trend", "window": 2}, [0, 0.5, 0.5, 0, 0, 0]),
        ({"transform": "log"}, np.log([1, 7 / 6, 8 / 6, 8 / 6, 8 / 6, 8 / 6])),
    ],
)
def test_each_value_acts_on_the_period_after_it(series, change):
    model = fitted("none", **series)
    ratio = hazards(model, [7, 8]) / hazards(model, [6])
    assert np.log(ratio) == pytest.approx(effects(model)[0] * change, abs=1e-6)


def test_with_no_cycle_the_coefficients_give_the_hazard():
    model = fitted("none")
    own = model.coefficients().filter(step=1)["estimate"].to_numpy()
    assert np.log(hazards(model, [7])[1]) == pytest.approx(own @ [1, NOW["risk"][0], 7], abs=1e-6)


def test_a_series_reverts_to_its_mean_in_the_fit():
    by_hand = np.linspace(8, PAST.mean(), 4).tolist()
    assert hazards(fitted(), {"values": [8], "revert_over": 3}) == pytest.approx(hazards(fitted(), by_hand))


def test_the_future_is_never_read_and_is_warned_of():
    whole = BOOK.tables(with_future=True)
    spec = BOOK.spec() | {"exits": []}
    model = riskcast.fit(BOOK.tape.filter(pl.col("status") != "paid"), spec, tables=whole)
    scores, honest = model.score(NOW, tables=whole), fitted().score(NOW, tables=TABLES)
    assert scores.event_probability.upper == pytest.approx(honest.event_probability.upper)
    assert (codes(scores), codes(honest)) == (["future_rows_unused"], [])
    assert codes(model.score(BOOK.tape.filter(t=30, status="open"), tables=whole)) == []


def test_a_wrong_sign_is_held_at_zero_with_a_warning():
    model = fitted(monotone="decreasing")
    assert (effects(model)[0] == 0).all()
    assert "weak_series" in codes(model)


def test_a_far_scenario_is_warned_of_once_and_is_less_sure():
    near, far = (fitted().score(NOW, tables=TABLES, scenario={"unemployment": [each]}) for each in (PAST[-1], 15))
    assert (codes(near), codes(far)) == ([], ["out_of_range"])
    near_width, far_width = (each.event_probability.upper / each.event_probability.lower for each in (near, far))
    assert np.median(far_width[:, -1]) > 1.5 * np.median(near_width[:, -1])


def test_subjects_keep_their_own_scenarios():
    rows, paths = NOW[:3].to_dicts(), ([8], [5], [8])
    subjects = [
        {"id": row["id"], "history": [row], "scenario": {"unemployment": path}}
        for row, path in zip(rows, paths, strict=True)
    ]
    alone = [fitted().score([each], tables=TABLES).event_probability.upper[0] for each in subjects]
    assert fitted().score(subjects, tables=TABLES).event_probability.upper == pytest.approx(np.array(alone))


@pytest.mark.slow
def test_a_category_of_regions_does_not_hide_a_regional_effect_in_a_weighted_shaped_model():
    book = Book.simulate(0, loans=4000, months=40, regions=5)
    spec = book.spec({"column": "risk", "shape": "auto"}, {"column": "region", "kind": "category"})
    spec["data"] |= {"weight": "weight"}
    estimate, error = effects(riskcast.fit(book.tape.with_columns(weight=3), spec, tables=book.tables()))
    assert (np.abs(estimate - EFFECT) < 2.5 * error).all()
    assert (estimate > 2 * error).all()


def test_a_scenario_for_a_series_at_the_landmark_names_the_repair():
    with pytest.raises(riskcast.InputError, match='give it "process": "external"'):
        hazards(fitted("none", process=None), [7])


def test_burg_recovers_an_autoregression():
    values = np.random.default_rng(0).normal(size=5000)
    for at in range(2, len(values)):
        values[at] += 1.3 * values[at - 1] - 0.4 * values[at - 2]
    assert _burg(values) == pytest.approx((1.3, -0.4), abs=0.03)


def test_a_shaped_number_may_have_a_few_huge_values():
    tape = BOOK.tape.with_columns(risk=pl.when(pl.col("id") % 100 == 0).then(1e47).otherwise("risk"))
    spec = BOOK.spec() | {"joins": [], "covariates": [{"column": "risk", "shape": "auto"}], "horizon": 1}
    with np.errstate(divide="raise"):
        model = riskcast.fit(tape, spec)
    assert np.corrcoef(np.log(model.score(NOW).event_probability.estimate[:, 0]), NOW["risk"])[0, 1] > 0.8


@pytest.mark.slow
def test_a_joint_model_reverts_too_and_warns_of_a_subjects_own_column():
    tape = BOOK.tape.filter(pl.col("id") < 800).with_columns(arrears=(pl.col("id") + pl.col("t")) % 3)
    spec = BOOK.spec({"column": "arrears", "process": "external"}) | {"method": "joint", "options": {"shock": "none"}}
    model, rows = riskcast.fit(tape, spec, tables=TABLES), tape.filter(pl.col("id") < 20)
    assert codes(model).count("own_column_external") == 1
    reverting, by_hand, held = (
        model.score(rows, tables=TABLES, scenario={"unemployment": path}).event_probability.estimate
        for path in ({"values": [8], "revert_over": 3}, np.linspace(8, PAST.mean(), 4).tolist(), [8])
    )
    assert reverting == pytest.approx(by_hand)
    assert reverting != pytest.approx(held)
