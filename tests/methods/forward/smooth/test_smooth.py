"""Shaped fits: what they find, and that their numbers are right."""

from functools import cache

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import riskcast
from benchmarks import shapes, shocked_books
from riskcast import examples
from riskcast.methods.forward.smooth import pairs, penalties
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import PredictionOptions
from tests import books

BOOK = shapes.draw_book(shapes.curved, 3000, np.random.default_rng(0))
NEW = shapes.draw_subjects(300, np.random.default_rng(1))
TAPE = shocked_books.tape(1500, 20, 0.6, 0.8, 0)
SHAPED_TAPE = shocked_books.SPEC | {"covariates": [{"column": name, "shape": "auto"} for name in ("score", "strain")]}


@cache
def model():
    return riskcast.fit(BOOK, shapes.spec("auto"))


@cache
def with_cycle():
    return riskcast.fit(TAPE, SHAPED_TAPE)


def log_error(fitted, age=0):
    return np.abs(
        np.log(
            fitted.score(NEW, landmark=age).event_probability.estimate
            / shapes.true_probability(shapes.curved, NEW, age)
        )
    ).mean()


@pytest.mark.parametrize("age", [0, 5])
@pytest.mark.slow
def test_a_curved_truth_is_found_far_better_than_by_lines(age):
    assert log_error(model(), age) < min(0.2, 0.6 * log_error(riskcast.fit(BOOK, shapes.spec(None)), age))


def test_with_negligible_penalties_and_one_step_it_is_the_clustered_cloglog_regression(monkeypatch):
    monkeypatch.setattr(penalties.Priors, "penalties", property(lambda self: np.full(len(self.group), 1e-8)))
    monkeypatch.setattr(penalties.Priors, "spreads", property(lambda self: np.zeros(len(self.group))))
    book = BOOK[:2000]
    covariates = [{"column": "a"}, {"column": "c", "monotone": "increasing"}]
    found = riskcast.fit(book, shapes.spec(None) | {"horizon": 1, "covariates": covariates}).coefficients()
    rows = book.with_columns(age=pl.int_ranges("end")).explode("age")
    y = rows.select((pl.col("status") == 1) & (pl.col("age") == pl.col("end") - 1)).to_series().to_numpy()
    peer = sm.GLM(
        y * 1.0, sm.add_constant(rows["a", "c"].to_numpy()), sm.families.Binomial(sm.families.links.CLogLog())
    )
    expected = peer.fit(cov_type="cluster", cov_kwds={"groups": rows["id"].to_numpy(), "use_correction": False})
    assert_allclose(found["estimate"][1:3], expected.params[1:], atol=2e-3)
    assert_allclose(found["std_error"][1:3], expected.bse[1:], rtol=0.02)


def test_a_sample_of_the_pairs_gives_nearly_the_fit_to_all_of_them(monkeypatch):
    sampled = model().score(NEW).event_probability
    monkeypatch.setattr(pairs, "FEWEST_EXPOSED", 10**6)
    monkeypatch.setattr(pairs, "MOST_EXPOSED", 10**6)
    whole = riskcast.fit(BOOK, shapes.spec("auto")).score(NEW).event_probability
    assert 0 < np.sqrt(np.mean(((sampled.estimate - whole.estimate) / whole.std_error) ** 2)) < 0.3


def test_each_step_is_drawn_as_often_as_its_chance_says():
    chance, counts, random = np.array([0.3, 1, 0.05, 0.9, 1]), np.array([4, 2, 7, 1, 0]), np.random.default_rng(0)
    drawn = np.zeros((5, 7))
    for _ in range(4000):
        np.add.at(drawn, pairs._draw(chance, counts, random), 1 / 4000)
    assert_allclose(drawn, chance[:, None] * (np.arange(7) < counts[:, None]), atol=0.025)


def test_row_order_and_units_change_nothing():
    changed = BOOK.sample(fraction=1, shuffle=True, seed=0).with_columns(pl.col("a") * 1000 + 5)
    found = riskcast.fit(changed, shapes.spec("auto")).score(NEW.with_columns(pl.col("a") * 1000 + 5))
    assert_allclose(found.event_probability.estimate, model().score(NEW).event_probability.estimate, rtol=5e-3)


def test_a_stray_value_pulls_no_curve_and_scores_as_the_edge_of_the_data():
    stray = riskcast.fit(
        BOOK.with_columns(a=pl.when(pl.col("id") == 3).then(999_999).otherwise("a")), shapes.spec("auto")
    )
    assert log_error(stray) < 1.1 * log_error(model())
    edge, far = (model().score(NEW[:5].with_columns(a=each)).event_probability.estimate for each in (5, 1e30))
    assert_array_equal(edge, far)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_monotone_covariate_moves_the_hazard_one_way_whatever_the_rest(seed):
    """The true effect of `a` is a U, and `c` is bound against its true direction."""
    random, directions = np.random.default_rng(seed), {"a": ("increasing", "decreasing")[seed % 2], "c": "decreasing"}
    changes = {
        "a": {"monotone": directions["a"]},
        "c": {"monotone": directions["c"], "shape": (None, "auto")[seed // 2]},
    }
    fitted = riskcast.fit(shapes.draw_book(shapes.curved, 700, random), shapes.spec("auto", **changes))
    subjects = shapes.draw_subjects(400, random).with_columns(pl.col("a", "c", "noise") * 2)
    for name, direction in directions.items():
        raised = subjects.with_columns(pl.col(name) + random.exponential(size=400) ** 3)
        for age in (0, 3, 11):
            low, high = (
                np.diff(-np.log(fitted.score(each, landmark=age).survival.estimate), prepend=0)
                for each in (subjects, raised)
            )
            assert ((high - low) * (1 if direction == "increasing" else -1) >= -1e-12).all()


def test_standard_errors_and_portfolio_gradients_equal_finite_differences():
    predictor, few = model()._fitted.predictor, NEW[:4]
    values = PredictionRequest.of(model()._model, few, PredictionOptions(landmark=2), False).cohort(8, "current").inputs
    draws = predictor.parameters + 1e-5 * np.concatenate([np.eye(len(predictor.parameters))] * 2) * np.repeat(
        [[1], [-1]], len(predictor.parameters), axis=0
    )
    up, down = np.split(np.array(list(predictor.event_probability(values, draws, 8))), 2, axis=1)
    slopes = (up - down) / 2e-5
    errors = np.sqrt(np.einsum("hps,pq,hqs->sh", slopes, predictor.covariance, slopes))
    assert_allclose(model().score(few, landmark=2).event_probability.std_error, errors, rtol=1e-5)
    weights = np.arange(1.0, 5)
    probability, gradient = predictor.event_chances(values, np.tile(weights, (8, 1)), np.full(4, 8), 8)
    assert_allclose(probability.T, model().score(few, landmark=2).event_probability.estimate)
    assert_allclose(gradient.cumsum(axis=0), slopes @ weights, atol=1e-7)


def test_reasons_add_up():
    scores = model().score(NEW[:20], include=["reasons"])
    hazards = -np.log1p(-np.array([scores.event_probability.estimate[:, -1], scores.reasons.reference_probability]))
    assert_allclose(scores.reasons.contributions.sum(axis=1), np.log(hazards[0] / hazards[1]), atol=1e-9)


def test_a_saved_model_answers_the_same():
    now = TAPE.filter(month=20, status="open")
    loaded = riskcast.load(with_cycle().to_bytes())
    assert_array_equal(books.curves(loaded.score(now)), books.curves(with_cycle().score(now)))
    assert loaded.summary().equals(with_cycle().summary())


def test_with_a_cycle_a_straight_truth_gets_the_linear_fits_forecast():
    now = TAPE.filter(month=20, status="open")
    shaped, linear = (
        each.portfolio(now, horizons=[1, 6]).events for each in (with_cycle(), riskcast.fit(TAPE, shocked_books.SPEC))
    )
    assert_allclose(shaped.expected, linear.expected, rtol=0.15)
    assert_allclose(shaped.upper, linear.upper, rtol=0.25)
    assert_allclose(shaped.expected, with_cycle().score(now, horizons=[1, 6]).event_probability.estimate.sum(axis=0))


def test_weights_stand_for_the_subjects_left_out():
    kept = BOOK.filter((pl.col("status") == 1) | (pl.col("id") % 3 == 0)).with_columns(
        w=1 + 2 * (pl.col("status") != 1)
    )
    spec = shapes.spec("auto")
    weighted = riskcast.fit(kept, spec | {"data": spec["data"] | {"weight": "w"}})
    assert_allclose(
        *(each.score(NEW).event_probability.estimate.mean(axis=0) for each in (weighted, model())), rtol=0.08
    )


def test_a_long_tail_rests_on_all_the_outcomes_and_not_on_the_last_few():
    book = shapes.draw_book(lambda subjects, age: -4.5 + 0.5 * subjects["a"].to_numpy(), 2000, np.random.default_rng(0))
    spec = shapes.spec(None) | {"horizon": 120, "covariates": [{"column": "a"}]}
    found = riskcast.fit(book, spec).score(NEW[:1].with_columns(a=0), horizons=[120]).event_probability
    rate = np.exp(-4.5)
    truth = -np.expm1(-rate) * np.expm1(-120 * (rate + 0.03)) / np.expm1(-rate - 0.03)
    assert found.lower.item() < truth < found.upper.item() < 2 * found.lower.item()


def test_the_time_left_to_maturity_places_a_balloon_payments_defaults():
    random, count = np.random.default_rng(0), 4000
    due = random.integers(4, 14, count)
    early = random.geometric(0.01, count)
    book = pl.DataFrame({"id": range(count), "due": due, "end": np.minimum(early, due)})
    book = book.with_columns(status=np.where((early <= due) | (random.random(count) < 0.2), 1, 2))
    spec = shapes.spec(None) | {"covariates": [{"kind": "time_to_maturity", "column": "due", "shape": "auto"}]}
    found = riskcast.fit(book, spec).score(pl.DataFrame({"id": [0], "due": [7]}), landmark=2, include=["marginal"])
    assert_allclose(found.conditional.estimate[0, :5], [0.01] * 4 + [0.208], rtol=0.35)
    assert found.event_probability.estimate[0, -1] == pytest.approx(0.24, abs=0.025)


def test_an_exit_that_never_occurs_is_warned_of_and_changes_little():
    fitted = riskcast.fit(BOOK[:800].filter(pl.col("status") != 2), shapes.spec("auto"))
    assert "no_outcomes" in books.codes(fitted.warnings)
    assert fitted.score(NEW[:3], include=["exits"]).exits["exit"].estimate.max() < 0.002


@pytest.mark.parametrize(
    ("changes", "phrase"),
    [
        ({"method": "joint", "covariates": [{"column": "a", "monotone": "increasing"}]}, "forward_intensity"),
        (
            {"options": {"penalty": "none"}, "covariates": [{"column": "a", "monotone": "increasing"}]},
            "options.penalty",
        ),
        ({"covariates": [{"column": "a", "monotone": "increasing", "spline": 3}]}, "spline"),
        ({"covariates": [{"column": "grade", "kind": "category", "monotone": "increasing"}]}, "takes no `monotone`"),
        (
            {
                "covariates": [
                    {"column": "a", "monotone": "increasing"},
                    {"column": "c"},
                    {"kind": "interaction", "of": ["a", "c"]},
                ]
            },
            "could reverse",
        ),
    ],
)
def test_a_spec_that_cannot_keep_its_promise_is_refused(changes, phrase):
    with pytest.raises(riskcast.InputError, match=phrase):
        riskcast.fit(BOOK, shapes.spec("auto") | changes)


def test_a_model_that_would_be_too_large_loses_its_exits_finest_parts_first(monkeypatch):
    whole = np.bincount(model()._fitted.predictor.estimate.places[0])
    monkeypatch.setattr("riskcast.methods.forward.smooth.fit.MOST_PARAMETERS", whole.sum() - 1)
    event, exit_ = np.bincount(riskcast.fit(BOOK, shapes.spec("auto"))._fitted.predictor.estimate.places[0])
    assert (event, exit_ < whole[1]) == (whole[0], True)


def test_a_curves_summary_follows_it_where_the_data_are():
    """Most loans pay in full, and risk falls towards that. Among the few that pay little, it rises."""
    covariates = [{"column": name, "shape": "auto"} for name in ("credit_score", "paid_share")]
    model = riskcast.fit(
        examples.synthetic_loans(1200), examples.loan_spec() | {"horizon": 6, "covariates": covariates}
    )
    assert model.summary().filter(cause="default", term="paid_share")["upper"].max() < 1
