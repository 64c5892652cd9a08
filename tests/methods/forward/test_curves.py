"""Curves against classical estimators, the paper's formulas and finite differences."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight

import riskcast
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.likelihood import BlockOutcomes, Exposure, Likelihoods
from riskcast.methods.forward.panel import build_panel
from riskcast.methods.forward.risk_sets import Steps, build_tile
from tests import books

FORMS = [{"ties": "event_first"}, {"ties": "exit_first"}, {"likelihood": "exact_time"}]
SUBJECT = {"t": 0, "x": 1.5, "flag": 1}


def fit(options, exits=1):
    spec = books.spec("x", "flag", exits=exits, horizon=4, end_time="stop", options=options)
    return riskcast.fit(books.start_stop(exits=exits, whole_periods=False), spec)


def rates(model, cause):
    table = model.coefficients().filter(cause=cause)["estimate"].to_numpy().reshape(-1, 3)
    return np.exp(table @ [1, SUBJECT["x"], SUBJECT["flag"]])


@pytest.mark.parametrize("ties", ["event_first", "exit_first"])
def test_with_no_covariates_f_is_aalen_johansen_and_s_is_kaplan_meier(ties):
    book = books.start_stop(exits=2)
    model = riskcast.fit(book, books.spec(exits=2, horizon=6, end_time="stop", options={"ties": ties}))
    scores = model.score(books.one({"t": 0}), include=["exits"])
    landmarks = books.stacked(book)
    left = landmarks["left"].to_numpy()
    cause = landmarks["status"].replace_strict({"current": 0, "default": 1, "payoff": 2, "sold": 3}).to_numpy()

    incidence = CumIncidenceRight(left, cause).cinc
    for ours, theirs in zip([scores.event_probability, *scores.exits.values()], incidence, strict=True):
        assert_allclose(ours.estimate[0], theirs[:6], atol=1e-8)
    # An exit that goes first is censored before the period's events, and one that goes last after them.
    censored_early = 0.5 * (cause > 1) * (ties == "exit_first")
    assert_allclose(
        scores.survival.estimate[0], SurvfuncRight(left - censored_early, cause == 1).surv_prob[:6], atol=1e-8
    )


def test_exit_first_is_the_papers_equation_16():
    model = fit({"ties": "exit_first"})
    event, exit_ = rates(model, "default"), rates(model, "payoff")
    terms = [np.exp(-event[:h].sum() - exit_[: h + 1].sum()) * (1 - np.exp(-event[h])) for h in range(4)]
    survival = np.exp(-np.cumsum(event))
    scores = model.score(books.one(SUBJECT), include=["rmrl"])
    assert_allclose(scores.event_probability.estimate[0], np.cumsum(terms))
    assert_allclose(scores.survival.estimate[0], survival)
    assert_allclose(scores.rmrl.estimate[0], [np.trapezoid([1, *survival[:h]]) for h in range(1, 5)])


def test_exact_time_is_the_integral_of_equation_4():
    model = fit({"likelihood": "exact_time"})
    event, total = rates(model, "default"), rates(model, "default") + rates(model, "payoff")

    def density(u):
        return event[int(u)] * np.exp(-np.interp(u, range(5), [0, *np.cumsum(total)]))

    expected = np.cumsum([quad(density, step, step + 1)[0] for step in range(4)])
    assert_allclose(model.score(books.one(SUBJECT)).event_probability.estimate[0], expected)


@pytest.mark.parametrize("options", [*FORMS, {"shared_steps": [0, 2]}])
@pytest.mark.parametrize("exits", [0, 2])
@pytest.mark.slow
def test_standard_errors_equal_the_delta_method_by_finite_differences(options, exits):
    model = fit(options, exits)
    predictor = model._fitted.predictor
    # The last two subjects are very likely and very unlikely to have the event.
    subjects = pl.DataFrame({"id": ["a", "b", "c"], "t": 0, "x": [0.3, 4.0, -9.0], "flag": [0, 1, 0]})

    def score(parameters):
        moved = books.with_estimate(model, parameters=parameters.reshape(-1, 3))
        scores = moved.score(subjects, include=["rmrl", "exits"], horizons=range(1, 7), tail="flat")
        return [scores.event_probability, scores.survival, scores.rmrl, scores.still_active, *scores.exits.values()]

    def estimates(parameters):
        return np.ravel([curve.estimate for curve in score(parameters)])

    centre = predictor.parameters.ravel()
    slopes = (
        np.array([estimates(centre + step) - estimates(centre - step) for step in 1e-5 * np.eye(len(centre))]) / 2e-5
    )
    expected = np.sqrt(np.einsum("pi,pq,qi->i", slopes, predictor.covariance, slopes))
    assert_allclose(np.ravel([curve.std_error for curve in score(centre)]), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("exact_time", [False, True])
@pytest.mark.parametrize("plans", [[[range(3)], []], [[range(1), range(1, 3)], [range(3)]]])
def test_the_likelihoods_gradient_and_hessian_equal_finite_differences(exact_time, plans):
    """One block and several take different ways to the Hessian."""
    frame = books.start_stop(subjects=40, whole_periods=False).with_columns(w=pl.col("flag") + 1)
    spec = riskcast.Spec.model_validate(books.spec("x", "flag", end_time="stop", weight="w"))
    panel = build_panel(SurvivalData.read(frame, spec))
    basis, steps = Basis.of(panel.moments), Steps.of(panel, plans)
    exposure = Exposure([build_tile(panel, basis, np.arange(len(panel.cause)))], steps, map)
    outcomes = [BlockOutcomes.of(panel, basis, steps, at).padding(np.zeros(3)) for at in range(len(steps))]
    likelihoods = Likelihoods(exposure, outcomes, np.array([np.diag([0, 0.2, 0.3])] * len(steps)), exact_time)
    points = np.random.default_rng(0).normal(-0.5, 0.4, (len(steps), 3))
    for at, step in enumerate(1e-6 * np.eye(3)):
        (high, high_slope), (low, low_slope) = (likelihoods.value_and_gradient(points + move) for move in (step, -step))
        assert_allclose(likelihoods.value_and_gradient(points)[1][:, at], (high - low) / 2e-6, rtol=1e-5)
        assert_allclose(likelihoods.information(points)[:, at], (low_slope - high_slope) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("options", FORMS)
@pytest.mark.parametrize("exits", [0, 2])
def test_portfolios_add_up_the_probabilities_that_scores_give(options, exits):
    model, subjects = fit(options, exits), books.start_stop(seed=1, subjects=20)
    portfolio = model.portfolio(subjects, at_risk_only=False, draws=100)
    assert_allclose(portfolio.events.expected, model.score(subjects).event_probability.estimate.sum(axis=0))
