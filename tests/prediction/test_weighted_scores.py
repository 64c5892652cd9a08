"""Scores under several scenarios, and their weighted whole."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from riskcast.methods.curves import Curve, Curves
from riskcast.prediction.mixture import mix
from tests import books
from tests.methods.joint import designs

SCALE = {"grades": [{"name": "A", "up_to": 0.3}, {"name": "B", "up_to": 1}], "horizon": 2}
SCENARIOS = [
    {"name": "base", "weight": 0.5},
    {"name": "slump", "weight": 0.3, "series": {"price": [90, 40]}},
    {"name": "boom", "weight": 0.2, "series": {"price": [108]}},
]
WEIGHTS = np.array([each["weight"] for each in SCENARIOS])


@cache
def joint():
    design = designs.design("x", "price", "late")
    model = riskcast.fit(
        riskcast.simulate(design, 300, seed=0), designs.spec(design, baseline=1) | {"master_scale": SCALE}
    )
    subjects = [{"id": x, "history": [{"time": 2, "x": x, "price": 104, "late": 1}]} for x in (-1, 2)]
    return model, subjects, {"include": ["rmrl", "exits", "marginal", "future_count"]}


@cache
def forward():
    tables = {"economy": examples.synthetic_economy().select("month", price=120 - 3 * pl.col("unemployment"))}
    spec = examples.loan_spec() | {
        "horizon": 4,
        "covariates": [{"column": "credit_score"}, {"column": "price", "process": "external"}],
        "joins": [{"dataset": "economy", "time": "month", "columns": ["price"]}],
        "master_scale": SCALE,
    }
    model = riskcast.fit(examples.synthetic_loans(1000, economy=True), spec, tables=tables)
    row = {"report_date": "2024-12-31", "opened": "2024-12-31"}
    subjects = [{"id": each, "history": [row | {"credit_score": each}]} for each in (600, 720)]
    return model, subjects, {"include": ["rmrl", "exits", "marginal"], "tables": tables}


CASES = pytest.mark.parametrize("case", [joint, forward])


def score(case, model=None, **options):
    fitted, subjects, asked = case()
    return (model or fitted).score(subjects, **{"horizons": [1, 3, 4], "scenarios": SCENARIOS} | asked | options)


@CASES
def test_each_scenario_is_as_if_asked_for_alone_and_the_whole_is_their_mean(case):
    whole = score(case)
    alone = [score(case, scenarios=(), scenario=each.get("series", ())) for each in SCENARIOS]
    for (name, own), expected in zip(whole.scenarios.items(), alone, strict=True):
        for (_, found), (_, due) in zip(own._curves(), expected._curves(), strict=True):
            assert_allclose([found.estimate, found.upper], [due.estimate, due.upper])
        assert_allclose(whole.to_frame()[f"event_probability_under_{name}"], own.event_probability.estimate.ravel())
    for name, curve in whole._curves():
        if name != "conditional":
            assert_allclose(
                curve.estimate, np.tensordot(WEIGHTS, [dict(each._curves())[name].estimate for each in alone], 1)
            )
    assert_allclose(whole.grades.pd, WEIGHTS @ [each.grades.pd for each in alone])
    assert_allclose(whole.conditional.estimate[:, 2], whole.marginal.estimate[:, 2] / whole.still_active.estimate[:, 1])
    assert [each.weight for each in whole.scenarios.values()] == WEIGHTS.tolist()


def test_a_joint_wholes_errors_are_those_of_finite_differences():
    model = joint()[0]
    predictor = model._fitted.predictor
    sizes, axes = np.linalg.eigh(predictor.covariance)

    def curves(shift, part="estimate"):
        moved = books.with_estimate(model, parameters=predictor.parameters + shift.reshape(predictor.parameters.shape))
        return np.array([getattr(curve, part) for _, curve in score(joint, moved)._curves()])

    centre = curves(0 * sizes)
    slopes = [(curves(1e-5 * each) - centre) / 1e-5 for each in (axes * np.sqrt(sizes.clip(0))).T]
    assert_allclose(curves(0 * sizes, "std_error"), np.linalg.norm(slopes, axis=0), rtol=1e-3)


def test_a_forward_wholes_errors_are_those_of_one_scenario_where_all_agree_and_never_above_their_mean():
    same = [each | {"series": {"price": [95]}} for each in SCENARIOS]
    whole = score(forward, scenarios=same)
    assert_allclose(whole.event_probability.upper, whole.scenarios["base"].event_probability.upper)
    apart = score(forward, scenarios=[SCENARIOS[0], *same[1:2], SCENARIOS[2]])
    errors = np.array([each.event_probability.std_error for each in apart.scenarios.values()])
    mean = np.tensordot(WEIGHTS, errors, 1)
    # Independent errors would give about 0.6 of the mean.
    assert ((0.9 * mean < apart.event_probability.std_error) & (apart.event_probability.std_error <= mean)).all()


@CASES
def test_the_whole_has_bands_and_reasons_of_its_own(case):
    whole = score(case, include=["bands", "reasons"], maturity=3)
    assert (whole.event_probability.band_upper > whole.event_probability.upper).all()
    slump = whole.scenarios["slump"].reasons
    assert (slump.contributions[:, slump.covariates.index("price")] > 0.1).all()
    # Only in the forward model is it a joined series.
    assert any(each.code == "price" for each in slump.adverse[0]) == (case is joint)
    for scores in (whole, *whole.scenarios.values()):
        ends = scores.event_probability.estimate[:, -1], scores.reasons.reference_probability
        own, reference = np.log(-np.log1p(-np.array(ends)))
        assert_allclose(scores.reasons.contributions.sum(axis=1), own - reference)


@CASES
def test_a_warning_names_the_scenario_that_it_holds_in(case):
    whole = score(case)
    warned = [each.detail for each in whole.subject_warnings[0] + whole.warnings if each.code == "out_of_range"]
    assert warned
    assert all(detail.startswith("In scenario 'slump'") for detail in warned)


def test_a_mixture_keeps_its_precision_at_both_ends_and_ignores_no_weight():
    def curves(*hazards):
        curve = Curve(np.array([hazards]), np.ones((1, len(hazards), 1)), rising=True)
        return Curves([curve], curve, curve, np.eye(1))

    mixed = mix([curves(1e-20, 800.0), curves(3e-20, 2000.0), curves(0.0, 0.0)], np.array([0.25, 0.75, 0]))
    assert_allclose(mixed.survival.hazard, [[2.5e-20, 800 + np.log(4)]])
    assert_allclose(mixed.survival.gradient, 1)


def test_an_error_whose_size_differs_by_scenario_is_still_shared():
    curve = Curve(np.ones((1, 1)), np.ones((1, 1, 2)), rising=True)
    parts = [Curves([curve], curve, curve, np.diag([1.0, size**2])[None]) for size in (2, 4)]
    mixed = mix(parts, np.array([0.5, 0.5]))
    gradient = mixed.survival.gradient.ravel()
    assert gradient @ mixed.covariance @ gradient == pytest.approx(1 + 3**2)
