import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.onboarding.protected_traits import protected_trait
from tests import books
from tests.books import codes

TAPE = books.tape(books.start_stop(subjects=200))
MEANINGS = {"event": "default", "exits": "payoff", "active": "current"}
NUMBER = pl.col("id").rank("dense").cast(pl.Int64)


def drafted(book, name):
    draft = riskcast.suggest(book, **MEANINGS)
    (covariate,) = (each for each in draft.spec["covariates"] if each.get("column") == name)
    (use,) = (each for each in draft.columns if each.column == name)
    return draft.spec | {"covariates": [covariate]}, covariate, use.reason


def test_a_placeholder_is_named_and_fitted_as_a_blank():
    blank = TAPE.with_columns(dti=pl.when(NUMBER % 10 > 0).then(10 + NUMBER * 7 % 41))
    coded = blank.with_columns(pl.col("dti").fill_null(999))
    spec, covariate, reason = drafted(coded, "dti")
    assert covariate == {"column": "dti", "missing_codes": [999], "missing_flag": True, "shape": "auto"}
    assert "999 looks like a code" in reason
    expected = riskcast.fit(blank, drafted(blank, "dti")[0])
    assert_allclose(books.estimates(riskcast.fit(coded, spec)), books.estimates(expected))


@pytest.mark.parametrize("most", [9, 30])
def test_months_in_arrears_stay_a_number_beside_their_text_codes(most):
    random = np.random.default_rng(0)
    levels = ["0", *map(str, range(1, most + 1)), "RA", "XX"]
    cells = np.where(random.random(TAPE.height) < 0.85, "0", random.choice(levels, TAPE.height))
    spec, covariate, _ = drafted(book := TAPE.with_columns(arrears=cells), "arrears")
    assert "kind" not in covariate
    assert (covariate["flag_codes"], covariate["missing_codes"], covariate["unseen"]) == (["RA"], ["XX"], "warn")
    assert riskcast.check(book, spec).passed


@pytest.mark.parametrize(
    ("levels", "pooled"),
    [
        ([f"{letter}{digit}" for letter in "ABCD" for digit in range(1, 6)], False),
        (["< 1 year", *(f"{years} years" for years in range(1, 15)), "15+ years"], False),
        ([f"town {letter}" for letter in "abcdefghijklmnop"], True),
    ],
)
def test_only_levels_with_no_order_are_pooled(levels, pooled):
    level = pl.when(NUMBER % 3 > 0).then(0).otherwise(NUMBER // 3 % len(levels))
    book = TAPE.with_columns(band=level.replace_strict(dict(enumerate(levels))))
    assert ("pool_below" in drafted(book, "band")[1]) == pooled


def test_a_history_written_as_a_string_of_digits_is_no_number():
    book = TAPE.with_columns(history=pl.format("0{}", pl.col("t").cast(pl.Int64) % 7).str.pad_end(48, "0"))
    assert "too long" in riskcast.suggest(book, **MEANINGS).columns[-1].reason


def test_a_level_first_seen_later_does_not_fail_a_book():
    model = riskcast.fit(TAPE, drafted(TAPE, "grade")[0])
    later = TAPE.filter(status="current").with_columns(grade=pl.when(NUMBER == 1).then(pl.lit("Z")).otherwise("grade"))
    assert sum("unknown_level" in codes(each) for each in model.score(later).subject_warnings) == 1


def test_protected_traits_are_offered_with_one_warning_that_a_check_does_not_repeat():
    book = TAPE.with_columns(
        borrower_age=20 + NUMBER * 7 % 50, q=pl.when(NUMBER % 2 == 0).then(pl.lit("F")).otherwise(pl.lit("M"))
    )
    draft = riskcast.suggest(book, **MEANINGS)
    assert {each.column for each in draft.columns if each.offered and "protected" in each.reason} == {
        "borrower_age",
        "q",
    }
    (warning,) = draft.warnings
    assert warning.code == "protected_traits"
    assert "'borrower_age' (age), 'q' (sex)" in warning.detail
    assert "protected_traits" not in codes(riskcast.check(book, draft.spec).warnings)


@pytest.mark.parametrize(
    ("name", "levels", "values", "trait"),
    [
        ("MARRIAGE", [], [1, 2, 3], "marital status"),
        ("group", ["White", "Black", "Asian"], [], "race or ethnicity"),
        ("paint", ["White", "Black", "Red"], [], None),
        ("property", ["Single family", "Condo"], [], None),
        ("loan_age", [], [20, 70], None),
        ("age", [], [0, 1, 36], None),
        ("stage", [], [1, 4], None),
    ],
)
def test_a_trait_is_told_by_its_name_or_its_values(name, levels, values, trait):
    assert protected_trait(name, levels, values) == trait
