"""Codes for a blank, flagged codes, spellings, units, and what is routine when scoring."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from riskcast.spec.codes import CodeBook
from tests import books
from tests.books import codes, curves, estimates, one, refused
from tests.methods.joint import designs
from tests.terms.test_shapes import assert_same, fit

NUMBER = pl.col("id").str.slice(1).cast(int)
BOOK = books.start_stop(subjects=400).with_columns(
    score=(700 + 50 * pl.col("x")).round(), share=(100 / (1 + (-pl.col("x")).exp())).round(1)
)
SCORE, GRADE = pl.col("score"), {"column": "grade", "kind": "category"}
MODEL = fit(BOOK, "score", "share")
ROW = {"t": 0, "score": 700, "share": 95}


def coded(code, column="score", every=10):
    own = pl.col(column).cast(pl.String) if isinstance(code, str) else pl.col(column)
    return BOOK.with_columns(pl.when(NUMBER % every == 0).then(pl.lit(code)).otherwise(own).alias(column))


def warned(model, row):
    return codes(model.score(one(row)).subject_warnings[0])


@pytest.mark.parametrize(("cell", "code"), [(9999, 9999), ("9999.0", 9999), (-9, "-9"), ("xx ", "XX"), (0, 0)])
def test_a_missing_code_is_a_blank_before_any_transform(cell, code):
    covariate = {"column": "score", "transform": "log", "missing_flag": True}
    model = riskcast.load(fit(coded(cell), covariate | {"missing_codes": [code]}).to_bytes())
    plain = fit(coded(None), covariate)
    assert_allclose(estimates(model), estimates(plain))
    assert codes(model.warnings) == codes(plain.warnings)
    assert_allclose(curves(model.score(one(ROW | {"score": cell}))), curves(plain.score(one(ROW | {"score": None}))))


def test_a_missing_code_of_a_category_is_no_level():
    model = fit(coded("n/a", "grade"), GRADE | {"missing_codes": ["N/A"]})
    assert_allclose(estimates(model), estimates(fit(coded(None, "grade"), GRADE)))
    assert warned(model, {"t": 0, "grade": "N/a"}) == ["filled"]


def test_a_joined_series_has_codes_too():
    spec = books.spec({"column": "rate", "missing_codes": [-99], "flag_codes": ["shut"]}, end_time="stop")
    spec["joins"] = [{"dataset": "economy", "time": "t", "columns": ["rate"]}]
    rates = ["1", "3", "-99", "2", "shut", "5", "4", "2", "1", "3", "2", "4", "1", "2", "3"]
    model = riskcast.fit(BOOK, spec, tables={"economy": pl.DataFrame({"t": range(15), "rate": rates})})
    median = np.median([float(rates[t].replace("-99", "3")) for t in BOOK["t"] if t != 4])
    filled = [float(each.replace("-99", "3").replace("shut", str(median))) for each in rates]
    by_hand = BOOK.with_columns(rate=pl.col("t").replace_strict(range(15), filled), shut=pl.col("t") == 4)
    assert_allclose(estimates(model), estimates(fit(by_hand, "rate", "shut")), rtol=1e-6)


@pytest.mark.parametrize("name", ["x", "walk", "late"])
def test_a_joint_model_blanks_codes_and_warns_of_unlisted_ones(name):
    design = designs.design(name, periods=4)
    rows, spec = riskcast.simulate(design, 150), design.spec()
    spoilt, blank = (
        rows.with_columns(pl.when(pl.col("id") % 10 == 0).then(code).otherwise(name).alias(name))
        for code in (999, None)
    )
    assert "placeholder_values" in codes(riskcast.check(spoilt, spec).warnings)
    listed = spec | {"covariates": [each | {"missing_codes": [999]} for each in spec["covariates"]]}
    assert_allclose(estimates(riskcast.fit(spoilt, listed)), estimates(riskcast.fit(blank, spec)))


@pytest.mark.parametrize("more", [{}, {"shape": "auto"}, {"transform": "log"}, {"winsorise": 0.01}])
def test_an_unlisted_placeholder_is_named_by_fit_and_check(more):
    frame, spec = coded(9999), books.spec({"column": "score"} | more, end_time="stop")
    for result in (riskcast.fit(frame, spec), riskcast.check(frame, spec)):
        (detail,) = (each.detail for each in result.warnings if each.code == "placeholder_values")
        assert f"9999 ({100 * (frame['score'] == 9999).mean():.3g}%)" in detail
        assert "`missing_codes`" in detail


@pytest.mark.parametrize("cells", [{"score": 999}, {"score": 0}, {"share": -1}, {"share": 999}, {"score": 300}])
def test_a_placeholder_or_a_far_value_is_warned_of_when_scored(cells):
    assert warned(MODEL, ROW | cells) == ["out_of_range"]


def test_a_placeholder_among_exposures_is_warned_of():
    book = coded(9999999).filter(t=3).drop("stop", "status").with_columns(owed=SCORE, score=700)
    result = MODEL.portfolio(book, losses={"exposure": "owed", "loss_given_default": 0.5}, at_risk_only=False)
    assert "placeholder_values" in codes(result.warnings)


def test_a_flagged_code_has_its_own_term_and_replaces_the_number_before_it():
    late, seized = (pl.col("x") * 2).round().clip(0), (NUMBER % 3 == 0) & (pl.col("t") % 4 == 3)
    frame = BOOK.with_columns(late=pl.when(seized).then(pl.lit("RA")).otherwise(late.cast(pl.String)))
    number = pl.when(~seized).then(late)
    model = assert_same(frame, [{"column": "late", "flag_codes": ["ra"]}], [number.fill_null(number.median()), seized])
    assert (codes(model.warnings), warned(model, {"t": 0, "late": "RA"})) == ([], [])
    with refused("not_a_number", "`flag_codes`"):
        model.score(one({"t": 0, "late": "XX"}))


def test_unseen_levels_and_codes_can_be_scored_with_a_warning():
    model = fit(BOOK, GRADE | {"unseen": "warn"}, {"column": "score", "flag_codes": ["RA"], "unseen": "warn"})
    usual = {"t": 0, "grade": BOOK["grade"].mode()[0], "score": BOOK["score"].median()}
    for cells in ({"grade": "Z"}, {"score": "RA"}, {"score": "XX"}):
        assert warned(model, usual | cells) == ["unknown_level"]
        assert_allclose(curves(model.score(one(usual | cells))), curves(model.score(one(usual))))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (["Used Car", "New", "Van"], ["used_car", "NEW ", "van"]),
        (["01", "02", "10"], ["1", "2.0", "010"]),
        (["Y", "N", "N"], ["true", "0", "no"]),
    ],
)
def test_spellings_of_one_level_are_merged_in_fits_scores_and_segments(first, second):
    plain, other = (pl.col("grade").replace(list("ABC"), each) for each in (first, second))
    frame = BOOK.with_columns(grade=pl.when(NUMBER % 9 > 0).then(plain).otherwise(other))
    model, clean = fit(frame, GRADE), fit(BOOK.with_columns(plain), GRADE)
    assert_allclose(estimates(model), estimates(clean))
    assert (codes(model.warnings), codes(clean.warnings)) == (["merged_levels"], [])
    assert_allclose(*(curves(clean.score(one({"t": 0, "grade": each[0]}))) for each in (first, second)))
    assert len(clean.portfolio(frame, landmark=3, segment="grade").segments) == len(set(first))


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (["A", "A-", "A+"], []),
        (["1-2", "12", "1.2"], []),
        (["U.S.", "US", "Peru"], ["similar_levels"]),
        (["Y", "1", "Maybe"], ["similar_levels"]),
        (["NULL", "?", "A"], ["blank_as_level"]),
    ],
)
def test_levels_that_may_differ_stay_apart(levels, expected):
    model = fit(BOOK.with_columns(pl.col("grade").replace(list("ABC"), levels)), GRADE)
    assert (model.coefficients()["term"].n_unique(), codes(model.warnings)) == (3, expected)
    assert all(repr(level) in each.detail for each in model.warnings for level in levels[:2])


def test_listed_codes_that_differ_only_in_spelling_keep_their_meanings():
    book = CodeBook({"01": "paid", "1": "late", "Charged Off": "lost"})
    assert [book.get(cell, "") for cell in ("01", 1, "001", "CHARGED_OFF")] == ["paid", "late", "", "lost"]


def test_statuses_and_keys_are_matched_in_another_spelling():
    spec = books.spec("rate", end_time="stop", active_codes=["Cur rent"])
    spec["joins"] = [{"dataset": "economy", "time": "t", "key": "flag", "columns": ["rate"]}]
    economy = pl.DataFrame({"t": 0, "flag": ["00", "01"], "rate": [0, 1]})
    model = riskcast.fit(BOOK, spec, tables={"economy": economy})
    assert_allclose(estimates(model), estimates(fit(BOOK, "flag")))


def test_a_percent_sign_is_warned_of_only_where_the_fit_may_be_in_points():
    assert warned(MODEL, ROW | {"share": "95%"}) == ["unit_changed"]
    signed, fractions = (
        fit(BOOK.with_columns(share=each), "share") for each in (pl.format("{}%", "share"), pl.col("share") / 100)
    )
    for model in (signed, fractions):
        assert [warned(model, ROW | {"share": each}) for each in ("95%", 0.95, 95)] == [[], [], ["out_of_range"]]
    assert "unit_changed" not in warned(signed, ROW | {"share": "0.5%"})


@pytest.mark.parametrize("more", [{}, {"transform": "log"}])
def test_a_book_in_another_unit_is_warned_of_but_a_segment_or_a_drift_is_not(more):
    frame = BOOK.with_columns(owed=(8 + 2 * pl.col("x")).exp())
    model, owed = fit(frame, {"column": "owed"} | more), pl.col("owed")
    for ask in (model.score, model.portfolio):
        for factor in (100, 0.01, 0.001):
            assert codes(ask(frame.with_columns(owed * factor), landmark=3).warnings).count("unit_changed") == 1
        smallest = frame.filter(owed < owed.quantile(0.15), t=3)
        for book in (frame, smallest, frame.with_columns(owed * 5)):
            assert "unit_changed" not in codes(ask(book, landmark=3).warnings)


def test_the_fits_own_book_draws_no_warning_nor_does_it_some_months_later():
    loans = examples.synthetic_loans(600)
    spec, last = examples.loan_spec() | {"options": {"shock": "none"}}, loans["report_date"].unique().sort()
    model = riskcast.fit(loans.filter(pl.col("report_date") <= last[-4]), spec)
    for landmark in last[-4:]:
        assert not any(model.score(loans, landmark=landmark).subject_warnings)
