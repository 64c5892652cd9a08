"""Each kind of term against the same model with columns made by hand."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import riskcast
from tests import books
from tests.books import codes, curves, estimates, one, refused

BOOK = books.start_stop(subjects=400)
X = pl.col("x")


def fit(frame, *covariates, **more):
    return riskcast.fit(frame, books.spec(*covariates, end_time="stop", **more))


def assert_same(frame, covariates, by_hand, *, coefficients=True):
    """`by_hand` are expressions for the columns. The first model goes through storage."""
    plain = frame.with_columns(**{f"c{at}": each for at, each in enumerate(by_hand)})
    own, other = riskcast.load(fit(frame, *covariates).to_bytes()), fit(plain, *plain.columns[-len(by_hand) :])
    if coefficients:
        assert_allclose(estimates(own), estimates(other), rtol=1e-6, atol=1e-8)
    for landmark in (3, 6):
        found = (
            model.score(plain.filter((pl.col("t") == landmark).any().over("id")), landmark=landmark)
            for model in (own, other)
        )
        assert_allclose(*map(curves, found), rtol=1e-6)
    return own


def quantiles(levels):
    return np.sort(BOOK["x"])[np.ceil(np.array(levels) * BOOK.height).astype(int) - 1]


@pytest.mark.parametrize("degrees", [2, 4])
def test_a_spline_spans_scipys_natural_splines_and_is_straight_beyond_its_knots(degrees):
    knots, x = quantiles(np.linspace(0.05, 0.95, degrees + 1)), BOOK["x"].to_numpy()
    cardinal, inside = CubicSpline(knots, np.eye(degrees + 1), bc_type="natural"), np.clip(x, knots[0], knots[-1])
    plain = BOOK.with_columns(pl.DataFrame((cardinal(inside) + cardinal(inside, 1) * (x - inside)[:, None])[:, 1:]))
    options = {"penalty": "none"}
    own = riskcast.load(fit(BOOK, {"column": "x", "spline": degrees}, options=options).to_bytes())
    other = fit(plain, *plain.columns[-degrees:], options=options)
    assert_allclose(curves(own.score(plain)), curves(other.score(plain)), rtol=1e-6)
    assert own.coefficients()["term"][1:3].to_list() == ["x", "x[spline 2]"]
    assert "outliers" not in codes(own.warnings)
    far = own.score(one({"t": 0, "x": 1e90}))
    assert np.isfinite(curves(far)).all()
    assert codes(far.subject_warnings[0]) == ["out_of_range"]


def test_a_spline_of_few_values_has_fewer_knots():
    model = fit(BOOK, {"column": "flag", "spline": 3})
    assert_allclose(estimates(model), estimates(fit(BOOK, "flag")))
    assert "fewer_knots" in codes(model.warnings)


def test_winsorising_cuts_where_the_fit_did_and_still_warns_of_wild_values():
    low, high = quantiles([0.1, 0.9])
    model = assert_same(BOOK, [{"column": "x", "winsorise": 0.1}], [X.clip(low, high)])
    wild = model.score(one({"t": 0, "x": 1e6}))
    assert_allclose(curves(wild), curves(model.score(one({"t": 0, "x": high}))))
    assert codes(wild.subject_warnings[0]) == ["out_of_range"]


@pytest.mark.parametrize("window", [None, 3])
def test_a_lag_is_the_value_some_periods_before_and_missing_until_then(window):
    summary = {"summary": "level", "window": window} if window else {}
    lagged = X.rolling_mean(window or 1, min_samples=1).shift(2).over("id")
    covariates = ["x", {"name": "before", "column": "x", "lag": 2, "missing_flag": True, **summary}]
    model = assert_same(BOOK, covariates, [X, lagged.fill_null(lagged.median()), lagged.is_null()])
    assert codes(model.score(one({"t": 9, "x": 0})).subject_warnings[0]) == ["filled", "short_history"]


def test_a_lag_counts_periods_and_not_rows():
    model = fit(BOOK, {"column": "x", "lag": 2})
    sparse, whole = [{"t": 0, "x": 1}, {"t": 1, "x": 2}, {"t": 5, "x": 3}], [{"t": t, "x": 2} for t in range(6)]
    assert_allclose(curves(model.score(one(sparse))), curves(model.score(one(whole))))


def test_missing_flags_mark_what_was_filled():
    unknown = pl.col("id").str.ends_with("3")
    frame = BOOK.with_columns(
        pl.when(~unknown).then("x"), grade=pl.when(~pl.col("id").str.ends_with("4")).then("grade")
    )
    commonest = frame["grade"].drop_nulls().mode()[0]
    grade = pl.col("grade").fill_null(commonest)
    covariates = [{"column": "x", "missing_flag": True}, {"column": "grade", "kind": "category", "missing_flag": True}]
    levels = [grade == level for level in "ABC" if level != commonest]
    model = assert_same(frame, covariates, [X.fill_null(X.median()), unknown, *levels, pl.col("grade").is_null()])
    assert {"x[missing]", "grade[missing]"} < set(model.coefficients()["term"])


def test_a_level_that_may_mean_missing_is_warned_of():
    frame = BOOK.with_columns(pl.col("grade").replace("C", "NULL"))
    assert codes(fit(frame, {"column": "grade", "kind": "category"}).warnings) == ["blank_as_level"]


def test_a_flag_that_is_never_raised_is_dropped():
    assert assert_same(BOOK, [{"column": "x", "missing_flag": True}], [X]).diagnostics.data.dropped_terms == (
        "x[missing]",
    )


def test_rare_levels_are_pooled_and_a_new_one_joins_them_with_a_warning():
    rare = pl.when(pl.col("id").str.ends_with("1")).then(pl.lit("Other")).otherwise("id")
    frame = BOOK.with_columns(grade=pl.when(grade="C").then(rare).otherwise("grade"))
    covariate = {"column": "grade", "kind": "category", "pool_below": 0.02, "reference": "A"}
    model = assert_same(frame, [covariate], [pl.col("grade") == "B", ~pl.col("grade").is_in(["A", "B"])])
    assert model.coefficients()["term"][:3].to_list() == ["intercept", "grade=B", "grade=other"]
    seen, new = (model.score(one({"t": 0, "grade": level})) for level in ("OTHER", "Z"))
    assert_allclose(curves(seen), curves(new))
    assert (codes(seen.subject_warnings[0]), codes(new.subject_warnings[0])) == ([], ["unknown_level"])


@pytest.mark.parametrize("rare", ["s3", "nobody"])
def test_levels_too_rare_even_together_join_the_commonest_as_does_a_new_one(rare):
    commonest, covariate = (
        BOOK.filter(pl.col("id") != rare)["grade"].mode().min(),
        {"column": "grade", "kind": "category"},
    )
    frame, plain = (
        BOOK.with_columns(grade=pl.when(id=rare).then(pl.lit(each)).otherwise("grade")) for each in ("Y", commonest)
    )
    model = fit(frame, covariate | {"pool_below": 0.02})
    assert_allclose(estimates(model), estimates(fit(plain, covariate)))
    new = model.score(one({"t": 0, "grade": "Z"}))
    assert_allclose(curves(new), curves(model.score(one({"t": 0, "grade": commonest}))))
    assert codes(new.subject_warnings[0]) == ["unknown_level"]


def test_interactions_multiply_centred_numbers_and_levels():
    grade = {"column": "grade", "kind": "category", "reference": "A"}
    products = [{"kind": "interaction", "of": ["x", "grade"]}, {"kind": "interaction", "of": ["x", "x"], "name": "x²"}]
    centred, levels = X - X.median(), [pl.col("grade") == level for level in "BC"]
    model = assert_same(BOOK, ["x", grade, *products], [X, *levels, *(centred * each for each in levels), centred**2])
    assert model.coefficients()["term"][4:7].to_list() == ["x:grade=B", "x:grade=C", "x²"]
    reasons = model.score(one({"t": 0, "x": 1, "grade": "B"}), include=["reasons"]).reasons
    assert reasons.covariates == ["x", "grade", "x:grade", "x²"]


def test_an_interaction_outlives_a_factor_that_was_dropped():
    covariates = ["x", {"name": "again", "column": "x"}, "flag", {"kind": "interaction", "of": ["again", "flag"]}]
    flag = pl.col("flag")
    assert_same(BOOK, covariates, [X, flag, (X - X.median()) * (flag - flag.median())])


@pytest.mark.parametrize("options", [{}, {"penalty": "none"}])
def test_each_cause_gets_the_fit_of_its_own_terms(options):
    """The spline's straight part repeats a term that only the other cause uses."""
    own = {"default": ["x", "flag"], "payoff": [{"name": "curve", "column": "x", "spline": 3}, "flag"]}
    covariates = [{"column": "x", "causes": ["default"]}, own["payoff"][0] | {"causes": ["payoff"]}, "flag"]
    model = riskcast.load(fit(BOOK, *covariates, options=options).to_bytes())
    for cause, alone in own.items():
        found, due = (each.coefficients().filter(cause=cause) for each in (model, fit(BOOK, *alone, options=options)))
        assert found["step", "term"].equals(due["step", "term"])
        assert_allclose(found["estimate", "std_error"], due["estimate", "std_error"], rtol=1e-5)
    survival = (each.score(BOOK).survival for each in (model, fit(BOOK, *own["default"], options=options)))
    assert_allclose(*([each.estimate, each.std_error] for each in survival), rtol=1e-5)


def test_a_cause_may_have_no_terms_and_a_term_may_be_dropped_from_one_cause():
    model = fit(BOOK, {"column": "x", "causes": ["default"]})
    assert set(model.coefficients().filter(cause="payoff")["term"]) == {"intercept"}
    model = fit(BOOK, {"column": "x", "causes": ["default"]}, {"name": "again", "column": "x"})
    assert set(model.coefficients().filter(pl.col("term") == "again")["cause"]) == {"payoff"}
    assert "from the rate of 'default'" in model.warnings[0].detail


@pytest.mark.parametrize(
    ("covariates", "phrase"),
    [
        ([{"column": "x", "causes": ["death"]}], "'default', 'payoff'"),
        ([{"kind": "interaction", "of": ["x", "y"]}, "x"], "before it"),
        ([{"kind": "interaction"}], "`of`"),
        ([{"column": "x", "of": ["a", "b"]}], '"kind": "interaction"'),
        ([{"column": "x", "pool_below": 0.1}], '"kind": "category"'),
        ([{"column": "grade", "kind": "category", "spline": 3}], "`spline`"),
        ([{"column": "x", "spline": 2}, {"name": "x[spline 2]", "column": "flag"}], "x[spline 2]"),
    ],
)
def test_terms_that_make_no_sense_are_refused(covariates, phrase):
    with refused("invalid_spec", phrase):
        fit(BOOK, *covariates)
