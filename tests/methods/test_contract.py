"""The promises of `FittedMethod` and `Predictor`, which every method in the registry must keep."""

from dataclasses import dataclass, fields
from typing import get_args

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from riskcast.data.selection import subjects_at_risk
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.interface import BASELINE_COLUMNS, PROCESS_COLUMNS
from riskcast.methods.registry import METHODS
from riskcast.numerics.fan_out import run_serially
from riskcast.numerics.progress import silent
from riskcast.spec.options import Method
from riskcast.validation.diagnostics import Diagnostics
from tests import books

HORIZON, LANDMARK, NUDGE = 3, 3.0, 1e-5
COVARIATES = ["x", "flag", "grade"]
# Grade B is the commonest, whether a method counts subjects or rows.
FRAME = books.start_stop(subjects=150).with_columns(
    grade=pl.when(pl.col("id").str.contains("[012]$")).then(pl.lit("B")).otherwise("grade")
)
# The latest rows of those at risk, who include any that are censored at the landmark itself.
AT_LANDMARK = (
    FRAME.filter(pl.col("t") <= LANDMARK)
    .group_by("id", maintain_order=True)
    .last()
    .filter((pl.col("t") == LANDMARK) | ((pl.col("stop") == LANDMARK) & (pl.col("status") == "current")))
)
FEW = FRAME.filter(pl.col("id").is_in(AT_LANDMARK["id"][:6].to_list()))
# What `x` and the options are, where a method should show more than its defaults would.
SETTINGS = {"joint": ({"process": "markov"}, {"draws": 8, "baseline": 2})}


@dataclass
class Case:
    data: SurvivalData
    fitted: object
    summary: object
    notices: list
    progress: list

    def cohort(self, frame=FRAME, fitted=None):
        selection = subjects_at_risk(frame, self.data.spec, LANDMARK, {})
        return (fitted or self.fitted).cohort(selection, HORIZON, [()] * len(selection.landmarks))

    @property
    def inputs(self):
        """Of a few subjects."""
        return self.cohort(FEW).inputs


def read(method, frame=FRAME):
    x, options = SETTINGS.get(method, ({}, {}))
    covariates = ({"column": "x", **x}, "flag", {"column": "grade", "kind": "category"})
    spec = books.spec(*covariates, horizon=HORIZON, end_time="stop", options=options) | {"method": method}
    return SurvivalData.read(frame, riskcast.Spec(**spec))


@pytest.fixture(scope="module", params=METHODS)
def case(request):
    data, progress = read(request.param), []
    return Case(
        data, *METHODS[request.param].fit(data, 0, run_serially, lambda share, _: progress.append(share)), progress
    )


def restored(case, change=lambda array: array):
    """`change` is applied to the stored array of the parameters."""
    fitted, parameters = case.fitted, case.fitted.predictor.parameters
    document, arrays = fitted.stored()
    arrays = [change(each) if np.array_equal(each, parameters) else each for each in arrays]
    text = document.model_dump_json().encode()
    return type(fitted).restore(
        case.data.spec, fitted.pipeline, text, dict(zip(fitted.ARRAYS, arrays, strict=True)), None
    )


def nudged(case, direction):
    """The predictor a small step either way along `direction`."""
    steps = (NUDGE * direction, -NUDGE * direction)
    return [restored(case, lambda array, step=step: array + step.reshape(array.shape)).predictor for step in steps]


def all_curves(predictor, inputs):
    """The causes, survival and being active, for few enough subjects to make one batch."""
    (batch,) = predictor.curves(inputs, HORIZON)
    return [*batch.causes, batch.survival, batch.still_active], batch.covariance


def risk(fitted, inputs):
    return fitted.predictor.probabilities(inputs, HORIZON)


def test_the_registry_has_exactly_the_methods_that_a_spec_can_name():
    assert set(METHODS) == set(get_args(Method))


def test_a_method_declares_its_reference_subject_and_its_limits(case):
    method = type(case.fitted)
    assert method.REFERENCE.endswith(".")
    assert min(method.TYPICAL_ROWS, method.MOST_CALIBRATED) > 0


def test_a_fit_counts_the_data_and_reports_its_progress(case):
    endings = FRAME.group_by("id").last()["status"].to_list()
    assert (case.summary.rows, case.summary.subjects) == (FRAME.height, 150)
    assert [(each.cause, each.count) for each in case.summary.outcomes] == [
        (name, endings.count(name)) for name in ("default", "payoff")
    ]
    assert 0 <= min(case.progress) <= max(case.progress) <= 1


def test_a_fit_finds_the_simulated_effect(case):
    effect = case.fitted.coefficients().filter(cause="default", term="x").row(0, named=True)
    assert abs(effect["estimate"] - 0.6) < 3 * effect["std_error"] < effect["estimate"] + 0.6


def test_the_same_seed_gives_the_same_fit(case):
    again = type(case.fitted).fit(case.data, 0, run_serially, silent)[0]
    assert_array_equal(again.predictor.parameters, case.fitted.predictor.parameters)


def test_a_dry_run_agrees_with_the_fit(case):
    pipeline, summary, notices = type(case.fitted).dry_run(case.data)
    assert (pipeline, summary) == (case.fitted.pipeline, case.summary)
    assert set(notices) <= set(case.notices)


@pytest.mark.parametrize("method", METHODS)
def test_a_dry_run_refuses_what_a_fit_refuses(method):
    data = read(method, FRAME.with_columns(pl.col("status").replace("default", "payoff")))
    with books.refused("no_events"):
        METHODS[method].dry_run(data)
    with books.refused("no_events"):
        METHODS[method].fit(data, 0, run_serially, silent)


def test_a_restored_fit_reports_and_predicts_exactly_the_same(case):
    fitted, copy = case.fitted, restored(case)
    assert copy.coefficients().equals(fitted.coefficients())
    assert copy.diagnostics() == fitted.diagnostics()
    assert_array_equal(copy.predictor.covariance, fitted.predictor.covariance)
    assert_array_equal(risk(copy, case.cohort(fitted=copy).inputs), risk(fitted, case.cohort().inputs))


def test_a_cohort_has_each_subjects_terms_at_the_landmark(case):
    cohort = case.cohort()
    assert list(cohort.ids) == AT_LANDMARK["id"].to_list()
    assert cohort.landmarks.tolist() == [LANDMARK] * AT_LANDMARK.height
    assert len(cohort.notices) == AT_LANDMARK.height
    values = case.fitted.term_values(cohort.inputs)
    assert values.shape == (AT_LANDMARK.height, len(case.fitted.pipeline.names))
    assert_allclose(values[:, :2], AT_LANDMARK["x", "flag"], atol=1e-12)


def test_a_subjects_risk_does_not_depend_on_its_cohort(case):
    assert_allclose(risk(case.fitted, case.inputs), risk(case.fitted, case.cohort().inputs)[:6], rtol=1e-10)


def test_curves_are_bounded_and_monotone_and_outcomes_add_to_one(case):
    curves, _ = all_curves(case.fitted.predictor, case.inputs)
    assert [each.rising for each in curves] == [True, True, False, False]
    for curve in curves:
        assert curve.hazard.shape == (6, HORIZON)
        assert np.isfinite(curve.hazard).all()
        assert (np.diff(curve.hazard, prepend=0) > 0).all()
    event, payoff, survival, active = (each.probability(each.hazard) for each in curves)
    assert_allclose(event + payoff + active, 1, atol=1e-12)
    assert (event <= 1 - survival + 1e-12).all()


def test_the_covariance_is_symmetric_and_positive_semidefinite(case):
    predictor = case.fitted.predictor
    assert predictor.covariance.shape == (predictor.parameters.size,) * 2
    assert_allclose(predictor.covariance, predictor.covariance.T, atol=1e-12)
    assert np.linalg.eigvalsh(predictor.covariance).min() > -1e-12


def test_every_way_to_the_event_probability_agrees(case):
    predictor, inputs = case.fitted.predictor, case.inputs
    expected, values = risk(case.fitted, inputs), predictor.for_portfolio(inputs, HORIZON)
    event = all_curves(predictor, inputs)[0][0]
    assert_allclose(event.probability(event.hazard), expected, rtol=1e-9)
    assert_allclose(
        predictor.event_chances(values, np.ones((HORIZON, 6)), np.full(6, HORIZON), HORIZON)[0].T, expected, rtol=1e-9
    )
    for precision, tolerance in ((np.float64, 1e-9), (np.float32, 1e-4)):
        draws = np.tile(predictor.parameters.ravel(), (2, 1)).astype(precision)
        found = np.array(list(predictor.event_probability(values, draws, HORIZON)))
        assert found.dtype == precision
        assert_allclose(found.transpose(1, 2, 0), [expected, expected], rtol=tolerance)


def test_approximate_inputs_give_nearly_the_same_total(case):
    inputs = case.cohort().inputs
    assert_allclose(
        risk(case.fitted, case.fitted.predictor.rough(inputs)).sum(axis=0),
        risk(case.fitted, inputs).sum(axis=0),
        rtol=0.02,
    )


def test_the_curves_variances_are_the_delta_methods_by_finite_differences(case):
    predictor, inputs = case.fitted.predictor, case.inputs
    slopes = []
    for direction in np.eye(predictor.parameters.size):
        up, down = (
            np.array([curve.hazard for curve in all_curves(each, inputs)[0]]) for each in nudged(case, direction)
        )
        slopes.append((up - down) / (2 * NUDGE))
    expected = np.einsum("pcsh,pq,qcsh->csh", slopes, predictor.covariance, slopes)
    curves, covariance = all_curves(predictor, inputs)
    found = [((each.gradient @ covariance) * each.gradient).sum(axis=2) for each in curves]
    assert_allclose(found, expected, rtol=1e-3)


def test_a_portfolios_gradient_matches_finite_differences_and_stops_at_maturity(case):
    predictor, inputs = case.fitted.predictor, case.inputs
    weights, periods_left = np.arange(1.0, 7), np.array([1, 2, 3, 3, 9, 1])
    last = np.minimum(np.arange(HORIZON), periods_left[:, None] - 1)

    def until_maturity(predictor):
        return np.take_along_axis(predictor.probabilities(inputs, HORIZON), last, axis=1)

    probability, gradient = predictor.event_chances(
        predictor.for_portfolio(inputs, HORIZON), np.tile(weights, (HORIZON, 1)), periods_left, HORIZON
    )
    assert_allclose(probability.T, until_maturity(predictor), rtol=1e-9)
    for direction in np.random.default_rng(0).normal(size=(3, len(predictor.covariance))) @ predictor.covariance:
        up, down = (np.diff(weights @ until_maturity(each), prepend=0) for each in nudged(case, direction))
        assert_allclose(gradient @ direction, (up - down) / (2 * NUDGE), rtol=1e-3)


def test_drawn_parameters_move_the_probability_as_a_refit_would(case):
    predictor, inputs = case.fitted.predictor, case.inputs
    direction = np.random.default_rng(0).normal(size=len(predictor.covariance)) @ predictor.covariance
    moved, values = nudged(case, direction), predictor.for_portfolio(inputs, HORIZON)
    draws = np.array([each.parameters.ravel() for each in moved])
    up, down = np.transpose(list(predictor.event_probability(values, draws, HORIZON)), (1, 2, 0))
    assert_allclose(up - down, np.subtract(*(each.probabilities(inputs, HORIZON) for each in moved)), rtol=1e-2)


def test_sort_keys_give_an_order_that_does_not_depend_on_the_rows(case):
    predictor, orders = case.fitted.predictor, []
    for frame in (FEW, FEW.reverse()):
        cohort = case.cohort(frame)
        keys = predictor.sort_keys(predictor.for_portfolio(cohort.inputs, HORIZON))
        orders.append([cohort.ids[at] for at in np.lexsort(keys)])
    assert orders[0] == orders[1]


def test_the_reference_subject_keeps_only_the_covariates_named(case):
    fitted = case.fitted
    inputs = case.cohort().inputs
    others = case.cohort(FRAME.with_columns(x=-pl.col("x"), grade=pl.lit("A"))).inputs
    assert_array_equal(risk(fitted, fitted.at_reference(inputs, COVARIATES)), risk(fitted, inputs))
    for own, same in (([], True), (["flag"], True), (["x"], False), (["grade"], False)):
        assert np.allclose(*(risk(fitted, fitted.at_reference(each, own)) for each in (inputs, others))) == same, own


def test_a_lenient_fit_takes_a_new_level_as_the_commonest(case):
    unseen = FRAME.with_columns(grade=pl.lit("Z"))
    with books.refused("unknown_level"):
        case.cohort(unseen)
    lenient = case.fitted.lenient()
    cohort, commonest = (
        case.cohort(unseen, lenient),
        case.cohort(unseen.with_columns(grade=pl.lit("B"))),
    )
    assert_array_equal(risk(lenient, cohort.inputs), risk(case.fitted, commonest.inputs))


def test_the_frames_have_their_declared_columns(case):
    fitted, coefficients = case.fitted, case.fitted.coefficients()
    assert coefficients.columns[:5] == ["cause", "step", "term", "estimate", "std_error"]
    assert coefficients.dtypes[:5] == [pl.String, pl.Int64, pl.String, pl.Float64, pl.Float64]
    assert set(coefficients["term"]) - {"intercept"} == set(fitted.pipeline.names)
    assert not coefficients["cause", "step", "term"].is_duplicated().any()
    assert fitted.processes().schema == PROCESS_COLUMNS
    assert fitted.baselines(True).schema == fitted.baselines(False).schema == BASELINE_COLUMNS


def test_diagnostics_are_fields_of_the_public_result(case):
    assert case.fitted.diagnostics().keys() <= {each.name for each in fields(Diagnostics)} - {"data", "shock"}
