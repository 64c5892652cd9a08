import polars as pl
import pytest

import riskcast
from tests import books
from tests.books import codes

MEANINGS = {"event": "default", "exits": "payoff", "active": "current"}
TERM = 18 + 6 * (pl.col("id").str.slice(1).cast(pl.Int64) % 2)
OPENED = pl.col("t").first().over("id")
TAPE = books.tape(books.start_stop(subjects=300))
AGE = {"kind": "time_since_origin", "shape": "auto"}
MATURITY = {"column": "maturity", "kind": "time_to_maturity", "shape": "auto"}


def dated(maturity):
    book = TAPE.with_columns(opened=OPENED, maturity=maturity)
    return book.with_columns(
        pl.date(2020, 1, 1).dt.offset_by(pl.format("{}mo", name)).alias(name) for name in ("t", "opened", "maturity")
    )


def left_out(draft):
    return {each.column: each.reason for each in draft.columns if not each.offered}


@pytest.mark.parametrize("book", [dated(OPENED + TERM), TAPE.with_columns(maturity=TERM)])
def test_a_maturity_on_the_clock_is_drafted_after_the_age(book):
    draft = riskcast.suggest(book, **MEANINGS)
    assert draft.spec["covariates"][:2] == [AGE, MATURITY]
    report = riskcast.check(book, draft.spec)
    assert (report.passed, report.terms[:2]) == (True, ["time_since_origin", "maturity"])
    assert not any(code.startswith(("leak", "dropped")) for code in codes(report.warnings))


def test_columns_that_the_age_and_the_maturity_determine_are_left_out():
    book = dated(OPENED + TERM).with_columns(TAPE.select(term=TERM, seasoning=pl.col("t") - OPENED))
    reasons = left_out(riskcast.suggest(book, **MEANINGS))
    assert reasons["term"] == reasons["seasoning"] == "it follows from 'time_since_origin' and 'maturity'"


def test_one_term_for_everyone_adds_nothing_to_the_age():
    assert "same term" in left_out(riskcast.suggest(dated(OPENED + 24), **MEANINGS))["maturity"]


def test_a_maturity_that_was_rewritten_at_the_close_is_a_leak():
    closes = pl.col("status").last().over("id") != "current"
    book = dated(pl.when(closes).then(pl.col("t").last().over("id")).otherwise(OPENED + TERM))
    draft = riskcast.suggest(book, **MEANINGS)
    assert MATURITY not in draft.spec["covariates"]
    assert "tracks the length of follow-up" in left_out(draft)["maturity"]
    warnings = riskcast.check(book, draft.spec | {"covariates": [MATURITY]}).warnings
    assert ("leak_of_time", "maturity") in [(each.code, each.column) for each in warnings]


def test_no_age_is_drafted_without_an_origin():
    assert AGE not in riskcast.suggest(books.month_ends(TAPE), **MEANINGS).spec["covariates"]


@pytest.mark.parametrize("status", ["status", "absent"])
def test_check_finds_a_maturity_that_is_no_time(status):
    book = TAPE.with_columns(maturity=pl.lit("soon"))
    problems = riskcast.check(book, books.spec("x", MATURITY, status=status)).problems
    assert ("not_a_number", "covariates[1]") in [(each.code, each.field) for each in problems]


def test_check_places_each_misuse_of_a_shape():
    spec = books.spec({"column": "x", "monotone": "increasing", "spline": 3}, {"column": "flag", "monotone": "up"}, AGE)
    report = riskcast.check(TAPE, spec)
    assert [each.field for each in report.problems] == ["covariates[0]", "covariates[1].monotone"]
    assert report.terms == ["time_since_origin"]
