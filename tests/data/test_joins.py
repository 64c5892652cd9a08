from datetime import date

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.books import codes, curves, estimates, one, refused

BOOK = books.start_stop(subjects=300)
LOANS = BOOK.group_by("id").first().select("flag", "grade", loan="id", due=pl.lit(70))
MACRO = pl.DataFrame({"when": range(-5, 20)}).join(pl.DataFrame({"grade": list("ABC")}), how="cross")
MACRO = MACRO.with_columns(rate=np.random.default_rng(1).normal(size=MACRO.height))
OF_LOANS = {"dataset": "loans", "subject": "loan", "columns": ["flag", "grade"]}
OF_MACRO = {"dataset": "macro", "time": "when", "key": "grade", "columns": ["rate"]}
TABLES = {"loans": LOANS, "macro": MACRO}


def spec(*covariates, joins=(OF_LOANS, OF_MACRO), **more):
    return books.spec(*covariates, **{"end_time": "stop"} | more) | {"joins": list(joins)}


def fit(*covariates, frame=None, **tables):
    frame = BOOK.drop("flag", "grade") if frame is None else frame
    return riskcast.fit(frame, spec(*covariates), tables=TABLES | tables)


def by_hand(frame, **columns):
    series = MACRO.with_columns(**{name: each.over("grade") for name, each in columns.items()})
    return frame.join(series, left_on=["t", "grade"], right_on=["when", "grade"])


def test_joins_give_the_model_of_the_merged_table_and_look_back_past_entry():
    rate = pl.col("rate")
    covariates = [
        {"name": "old", "column": "rate", "lag": 2},
        {"name": "rise", "column": "rate", "summary": "trend", "window": 3, "lag": 1},
    ]
    merged = by_hand(BOOK, old=rate.shift(2), rise=(rate - rate.rolling_mean(3)).shift(1))
    model = riskcast.load(fit("x", "flag", "rate", *covariates, macro=MACRO.reverse()).to_bytes())
    plain = riskcast.fit(merged, books.spec("x", "flag", "rate", "old", "rise", end_time="stop"))
    assert_allclose(estimates(model), estimates(plain), rtol=1e-7)
    scores = model.score(BOOK.drop("flag", "grade"), maturity="due", tables=TABLES)
    assert_allclose(curves(scores), curves(plain.score(merged)), rtol=1e-7)
    assert not any(scores.subject_warnings)
    row = merged.row(0, named=True)
    listed = model.score(one(row | {"rate": 99}), tables={"macro": MACRO})
    assert_allclose(curves(listed), curves(plain.score(one(row))), rtol=1e-7)


@pytest.mark.parametrize("period", [1, 0.1, "month"])
def test_a_series_is_read_at_each_landmark_even_with_one_row_for_each_subject(period):
    single = books.visits(BOOK).group_by("id").first()
    macro = MACRO.rename({"when": "t"})
    frames = [by_hand(BOOK), single, macro]
    if period == "month":
        frames = map(books.month_ends, frames)
    else:
        frames = (each.with_columns((pl.col("^(t|stop)$") * period).round(1)) for each in frames)
    merged, single, macro = frames
    more = {"period": period, "options": {"shock": "none"}}
    model = riskcast.fit(single, spec("rate", joins=[OF_MACRO | {"time": "t"}], **more), tables={"macro": macro})
    assert_allclose(estimates(model), estimates(riskcast.fit(merged, spec("rate", joins=[], **more))), rtol=1e-7)


def test_no_value_dated_after_the_landmark_is_read():
    frame = books.month_ends(BOOK)
    daily = pl.DataFrame({"day": pl.date_range(date(2023, 1, 1), date(2025, 12, 31), eager=True)})
    daily = daily.with_columns(rate=np.random.default_rng(2).normal(size=daily.height))
    join = {"dataset": "daily", "time": "day", "columns": ["rate"]}
    model = riskcast.fit(frame, spec("rate", joins=[join], period="month"), tables={"daily": daily})
    asked = one({"t": "2024-01-31"}, landmark="2024-03-30")
    only = daily.filter(day=date(2024, 3, 30))
    assert_allclose(*(curves(model.score(asked, tables={"daily": each})) for each in (daily, only)))
    late = model.score(asked, tables={"daily": daily.filter(pl.col("day") > date(2024, 3, 30))})
    assert "filled" in codes(late.subject_warnings[0])


def test_a_series_does_not_take_the_main_tables_date_order():
    macro = books.month_ends(MACRO.rename({"when": "t"})).with_columns(pl.col("t").dt.month_start())
    typed, join = macro.with_columns(pl.col("t").dt.strftime("%m/%d/%Y")), OF_MACRO | {"time": "t"}

    def fit_with(series, join):
        asked = spec("rate", joins=[join], period="month", date_order="day_first", options={"shock": "none"})
        return estimates(riskcast.fit(books.month_ends(BOOK), asked, tables={"macro": series}))

    with refused("ambiguous_date", "the join's `date_order`", "'macro'"):
        fit_with(typed.head(1), join)
    assert_allclose(fit_with(typed, join), fit_with(macro, join))
    assert_allclose(fit_with(typed, join | {"date_order": "month_first"}), fit_with(macro, join))


@pytest.mark.parametrize(
    "short",
    [MACRO.with_columns(pl.when(pl.col("when") < 6).then("rate")), MACRO.filter(~pl.col("when").is_between(6, 13))],
)
def test_a_series_that_has_ended_or_has_a_hole_is_warned_of(short):
    model = fit("rate", macro=short)
    assert "stale_series" in codes(model.warnings)
    assert "stale_series" not in codes(fit("rate").warnings)
    for time, stale in ((6, False), (7, True)):
        scores = model.score(one({"t": time, "grade": "a"}), tables={"macro": short})
        assert ("stale_series" in codes(scores.subject_warnings[0])) == stale


def test_outcomes_may_come_from_the_table_of_subjects():
    patients = BOOK.group_by("id").last().select("id", "stop", "status")
    patients = pl.concat([patients, patients[:3], patients[:1].with_columns(id=pl.lit("never seen"))])
    join = {"dataset": "patients", "subject": "id", "columns": ["stop", "status"]}
    model = riskcast.fit(BOOK.drop("stop", "status"), spec("x", joins=[join]), tables={"patients": patients})
    assert_allclose(estimates(model), estimates(riskcast.fit(BOOK, spec("x", joins=[]))))
    assert codes(model.warnings) == ["unmatched_subjects"]


def test_backtests_read_the_joined_tables():
    # A subject last seen at the landmark has no row there to merge.
    book = BOOK.filter(pl.col("stop").max().over("id") != 3)
    own = riskcast.backtest(book.drop("flag", "grade"), spec("flag", "rate"), tables=TABLES, folds=2, landmarks=[3])
    plain = riskcast.backtest(by_hand(book), spec("flag", "rate", joins=[]), folds=2, landmarks=[3])
    assert_allclose(own.to_frame()["auc", "brier"], plain.to_frame()["auc", "brier"])


@pytest.mark.parametrize(
    ("tables", "code", "phrases"),
    [
        ({"loans": LOANS.filter(pl.col("loan") != "s7")}, "unmatched_subject", ["'s7'", "'loans'"]),
        ({"loans": pl.concat([LOANS, LOANS[:1].with_columns(pl.col("flag") + 1)])}, "conflicting_rows", ["'loans'"]),
        ({"loans": LOANS.rename({"flag": "flags"})}, "missing_column", ["Table 'loans'", "'flags'"]),
        ({"loans": LOANS.with_columns(flag=pl.lit("x?"))}, "not_a_number", ["of table 'loans'"]),
        ({"loans": LOANS.clear()}, "no_rows", ["'loans'"]),
        ({"macro": MACRO.filter(pl.col("grade") != "B")}, "unmatched_key", ["'B'", "'macro'"]),
        ({"macro": MACRO.with_columns(grade=pl.lit("A"))}, "conflicting_rows", ["key and time"]),
        ({"macro": 3}, "unusable_data", ["'macro'"]),
        ({"micro": MACRO}, "unknown_table", ["'micro'"]),
    ],
)
def test_tables_that_do_not_fit_are_refused_by_name(tables, code, phrases):
    with refused(code, *phrases):
        fit("flag", "rate", **tables)


def test_a_table_that_is_not_passed_is_named():
    with refused("missing_table", "'loans'"):
        riskcast.fit(BOOK, spec("rate"), tables={"macro": MACRO})
    with refused("missing_table", "'macro'"):
        fit("rate").score(BOOK)


@pytest.mark.parametrize(
    ("joins", "phrase"),
    [
        ([OF_LOANS | {"time": "t"}], "either"),
        ([OF_LOANS | {"key": "grade"}], "`key` needs `time`"),
        ([OF_LOANS, OF_LOANS | {"columns": ["x"]}], "joined twice"),
        ([OF_LOANS, OF_MACRO | {"columns": ["flag"]}], "joined twice"),
        ([OF_MACRO | {"key": "status"}], "tells the outcome"),
        ([OF_LOANS | {"columns": ["id"]}], "main table"),
        ([OF_MACRO | {"columns": ["status"]}], "only covariates"),
    ],
)
def test_joins_that_make_no_sense_are_refused(joins, phrase):
    with refused("invalid_spec", phrase):
        riskcast.fit(BOOK, spec(joins=joins))
