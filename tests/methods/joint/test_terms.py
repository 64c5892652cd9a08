"""Learned terms of constants, and a choice of terms for each rate."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.methods.joint import designs

DESIGN = designs.design("x", "flag", "late", at_end=["late"], periods=6)
ID = pl.col("id")
ROWS = riskcast.simulate(DESIGN, 500).with_columns(
    grade=pl.when(ID % 50 < 2)
    .then(pl.format("rare {}", ID % 50))
    .when(ID % 2 == 0)
    .then(pl.lit("a"))
    .otherwise(pl.lit("b")),
    income=pl.when(ID % 7 > 0).then((ID * 37 % 101).cast(float)),
)
SHAPED = [
    {"column": "x", "spline": 3, "winsorise": 0.02},
    {"column": "income", "missing_flag": True},
    {"column": "grade", "kind": "category", "pool_below": 0.03},
    {"column": "flag"},
    {"kind": "interaction", "of": ["x", "flag"]},
]
COUNT = DESIGN.spec()["covariates"][-1]


def spec(*covariates, design=DESIGN, **options):
    return designs.spec(design, **options) | {"covariates": list(covariates)}


def natural_spline(values, knots):
    """A basis other than the product's."""
    cubes = [
        (np.maximum(values - knot, 0) ** 3 - np.maximum(values - knots[-1], 0) ** 3) / (knots[-1] - knot)
        for knot in knots[:-1]
    ]
    return [values, *(each - cubes[-1] for each in cubes[:-1])]


def test_learned_terms_give_the_same_model_as_precomputed_columns():
    model = riskcast.load(riskcast.fit(ROWS, spec(*SHAPED, COUNT, penalty="none")).to_bytes())
    subjects = ROWS.group_by("id").first()
    bounds = np.quantile(subjects["x"], [0.02, 0.98], method="inverted_cdf")
    knots = np.quantile(subjects["x"], np.linspace(0.05, 0.95, 4), method="inverted_cdf")
    x = ROWS["x"].to_numpy().clip(*bounds)
    columns = {f"x{at}": each for at, each in enumerate(natural_spline(x, knots))} | {
        "filled": pl.col("income").fill_null(0),
        "missing": pl.col("income").is_null(),
        "a": pl.col("grade") == "a",
        "b": pl.col("grade") == "b",
        "flag": pl.col("flag"),
        "product": x * ROWS["flag"].to_numpy(),
    }
    by_hand = ROWS.with_columns(**columns).cast(dict.fromkeys(columns, float))
    plain = riskcast.fit(by_hand, spec(*({"column": name} for name in columns), COUNT, penalty="none"))
    found, due = (each.score(rows, landmark=2, at_risk_only=True) for each, rows in ((model, ROWS), (plain, by_hand)))
    assert_allclose(found.event_probability.estimate, due.event_probability.estimate, rtol=1e-4)
    assert_allclose(found.event_probability.upper, due.event_probability.upper, rtol=1e-3)


@pytest.fixture(scope="module")
def model():
    return riskcast.load(riskcast.fit(ROWS, spec(*SHAPED, COUNT, selection="adaptive_lasso")).to_bytes())


@pytest.fixture(scope="module")
def scores(model):
    subject = [{"id": 1, "history": [{"time": 0, "x": 9, "flag": 1, "grade": "unheard of", "income": None}]}]
    return model.score(subject, horizons=[3], include=["reasons"])


def test_selection_chooses_among_learned_terms(model):
    kept = model.coefficients().filter("selected", cause="default")["term"]
    assert "x" in kept
    assert "income[missing]" not in kept


def test_reasons_group_learned_terms_by_covariate(scores):
    reasons = scores.reasons
    assert reasons.covariates == ["x", "income", "grade", "flag", "x:flag", "late"]
    hazards = -np.log1p(-np.array([scores.event_probability.estimate.item(), reasons.reference_probability.item()]))
    assert reasons.contributions.sum() == pytest.approx(np.log(hazards[0] / hazards[1]))


def test_values_that_the_learned_terms_never_saw_are_warned_of(scores):
    assert {"unknown_level", "out_of_range"} <= designs.codes(scores.subject_warnings[0])


def test_drift_reports_each_learned_term(model):
    assert "x[spline 2]" in model.drift(ROWS, landmark=0).to_frame()["name"]


def test_the_prior_does_not_flatten_a_spline():
    design = designs.design("x", exits=False)
    rows = riskcast.simulate(design, 2000)
    # The risk is linear in x, and so far from linear in this column.
    rows = rows.with_columns(folded=(pl.col("x").abs() + 3 * (pl.col("x") < 0)))
    weak, none = (
        riskcast.fit(rows, spec({"column": "folded", "spline": 8}, design=design, penalty=each))
        for each in ("weak", "none")
    )
    assert "weakly_identified" not in designs.codes(weak.warnings)
    moved = (weak.coefficients()["estimate"] - none.coefficients()["estimate"]) / none.coefficients()["std_error"]
    assert moved.abs().max() < 0.05


@pytest.mark.parametrize("covariate", [SHAPED[1], SHAPED[2] | {"missing_flag": True}])
def test_a_flag_for_a_value_that_turns_up_later_is_refused(covariate):
    rows = riskcast.simulate(designs.design("x", "late"), 100)
    rows = rows.with_columns(pl.when(pl.col("time") > 2).then(ID % 3).alias(covariate["column"]))
    with books.refused("not_constant", "who closed early"):
        riskcast.fit(rows, spec(covariate))


@pytest.mark.parametrize(
    ("covariates", "phrase"),
    [
        ([{"column": "x", "process": "markov", "spline": 3}], "takes no `spline`"),
        ([{"column": "x"}, COUNT, {"kind": "interaction", "of": ["x", "late"]}], "only constants"),
        ([{"column": "x", "process": "external", "lag": 1}], "remove `lag`"),
        ([{"column": "x", "causes": ["late"]}], "'default', 'payoff'"),
        ([{"column": "x", "spline": 2}, COUNT | {"name": "x[spline 2]"}], "Two terms"),
    ],
)
def test_terms_that_a_joint_model_cannot_have_are_refused(covariates, phrase):
    with books.refused("invalid_spec", phrase):
        riskcast.fit(ROWS, spec(*covariates))


def test_each_cause_is_a_regression_on_its_own_terms():
    design = designs.design("x", "flag", exact_times=True)
    rows = riskcast.simulate(design, 400).with_columns(twice=2 * pl.col("x"))
    terms = {"column": "x", "causes": ["default"]}, {"column": "flag", "causes": ["default"]}, {"column": "twice"}
    model = riskcast.fit(rows, spec(*terms, design=design, penalty="none", baseline=1))
    ends = rows.group_by("id").last()
    assert "dropped_term" in designs.codes(model.warnings)
    for cause, names in (("default", ["x", "flag"]), ("payoff", ["twice"])):
        happened = (ends["status"] == cause).to_numpy() * 1.0
        matrix = sm.add_constant(ends[names].to_numpy())
        peer = sm.GLM(happened, matrix, sm.families.Poisson(), exposure=ends["time"].to_numpy()).fit()
        found = model.coefficients().filter(cause=cause)
        assert found["term"].to_list() == names
        assert_allclose(found["estimate", "std_error"], np.column_stack([peer.params, peer.bse])[1:], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"selection": "adaptive_lasso"}], ids=str)
def test_paths_series_and_the_count_act_only_on_the_rates_named(options):
    design = designs.design("x", "price", "line", "late", periods=5)
    own = {"x": ["late"], "price": ["payoff"], "line": ["default", "late"], "late": ["payoff"]}
    covariates = [each | {"causes": own[each["column"]]} for each in design.spec()["covariates"]]
    model = riskcast.load(
        riskcast.fit(riskcast.simulate(design, 200), spec(*covariates, design=design, **options)).to_bytes()
    )
    assert set(model.coefficients()["term", "cause"].rows()) == {(term, rate) for term in own for rate in own[term]}
    row = {"time": 0, "x": 0, "price": 100, "line": 1, "late": 0}
    subjects = [
        {"id": at, "history": [row | change]} for at, change in enumerate([{}, {"x": 2, "price": 95, "late": 2}])
    ]
    scores = model.score(subjects, horizons=[3], include=["exits"])
    assert_allclose(*scores.survival.upper, rtol=1e-6)
    assert abs(np.diff(scores.still_active.estimate, axis=0)) > 1e-3


def test_selection_with_nothing_to_select_changes_nothing():
    fits = (
        riskcast.fit(ROWS, spec({"column": "x", "causes": ["payoff"]}, selection=each))
        for each in ("none", "adaptive_lasso")
    )
    assert_allclose(*(each.coefficients()["estimate", "std_error"] for each in fits), rtol=1e-4)
