"""Who is at risk when, worked out by hand on a few rows."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.forward.panel import build_panel
from tests import books
from tests.books import codes, refused

BOOK = books.start_stop()
TAPE = books.tape(BOOK)
CLEAN = books.estimates(riskcast.fit(TAPE, books.spec("x")))
# Dates bring a credit cycle, which the same tape on an age clock does not have.
NO_CYCLE = {"shock": "none"}
VISITS = [("b", day, 5, "default", 1) for day in range(3)]
OTHER = ("other", 0, 1, "default", 7)


def panel(rows, *covariates, **fields):
    columns = ["id", "t", "stop", "status", "x"] if len(rows[0]) == 5 else ["id", "t", "status", "x"]
    frame = pl.DataFrame(rows, schema=columns, orient="row")
    fields = {"end_time": "stop"} | fields if "stop" in columns else fields
    return build_panel(SurvivalData.read(frame, riskcast.Spec(**books.spec(*covariates, **fields))))


def test_landmarks_step_from_the_first_row_and_read_nothing_later():
    built = panel(
        [
            ("a", 10, 45, "current", 1),
            ("a", 20, 45, "current", 2),
            ("a", 31, 45, "current", 3),
            ("b", 0, 20, "default", 7),
        ],
        "x",
        period=10,
    )
    assert built.values.tolist() == [[1, 2, 2, 3, 7, 7]]
    assert built.duration.tolist() == [3.5, 2]
    assert built.cause.tolist() == [-1, 0]


def test_an_event_exactly_at_a_periods_end_is_inside_it_despite_rounding():
    built = panel([("a", 0.1, 0.1 + 0.2, "default", 1), ("b", 0.7, 1.0, "default", 2)], period=0.1)
    assert built.duration.tolist() == [2, 3]


def test_the_first_closing_row_decides_and_what_is_left_out_is_counted():
    rows = [
        ("a", 0, "current", 1),
        ("a", 0, "Current", 1.0),
        ("a", 3, "current", 2),
        ("a", 4, " DEFAULT ", "junk"),
        ("a", 5, "payoff", 4),
    ]
    rows += [("closed", 0, "payoff", 1), ("closed", 1, "payoff", 1), ("b", 0, "current", 5), ("b", 1, "current", 6)]
    built = panel([(*row[:3], str(row[3])) for row in rows], "x")
    assert built.values.tolist() == [[1, 1, 1, 2, 5]]
    assert built.cause.tolist() == [0, -1]
    summary = built.summary
    assert (summary.duplicate_rows, summary.rows_after_outcome, summary.subjects_without_exposure, summary.gaps) == (
        1,
        2,
        1,
        1,
    )
    assert codes(built.notices) == ["duplicate_rows", "gaps", "rows_after_outcome", "subjects_without_exposure"]


def test_rows_with_start_equal_to_stop_add_no_exposure():
    rows = [
        ("a", 0, 2, "current", 1),
        ("a", 2, 2, "current", 9),
        ("a", 2, 3, "current", 2),
        ("b", 0, 0, "default", 1),
        OTHER,
    ]
    built = panel(rows, "x")
    assert built.values.tolist() == [[1, 1, 2, 7]]
    assert (built.summary.rows_without_length, built.summary.subjects_without_exposure) == (2, 1)


def test_a_leading_status_may_be_blank_on_the_newest_row_only():
    rows = [("a", 0, "current", 1), ("a", 1, None, 1), ("b", 0, "current", 1), ("c", 0, "default", 1)]
    assert panel(rows, status_lead=1).duration.tolist() == [1, 1, 1]
    with refused("unknown_status", "a blank at row 2"):
        panel(rows)


def test_one_row_per_subject_needs_no_start_and_values_at_the_end_need_a_promise():
    single = BOOK.group_by("id", maintain_order=True).agg(pl.len().alias("stop"), pl.col("status", "flag").last())
    expected = books.estimates(riskcast.fit(BOOK, books.spec("flag", end_time="stop")))
    assert_allclose(books.estimates(riskcast.fit(single, books.spec("flag", time=None, end_time="stop"))), expected)
    at_end = books.spec({"column": "flag", "process": "constant"}, time="stop", entry="origin")
    model = riskcast.fit(single, at_end)
    assert_allclose(books.estimates(model), expected)
    assert model.portfolio(single, landmark=0).subject_count == 200
    with refused("no_row_at_entry", "'flag'", '"process": "constant"'):
        riskcast.fit(single, books.spec("flag", time="stop", entry="origin"))
    with refused("no_events", "first row", "end_time"):
        riskcast.fit(single, books.spec("flag", time="stop"))


def last_weekday(day):
    return day - timedelta(days=max(0, day.weekday() - 4))


def first_weekday(day):
    first = day.replace(day=1)
    return first + timedelta(days=7 - first.weekday() if first.weekday() > 4 else 0)


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: day,
        lambda day: day.replace(day=1),
        lambda day: day.replace(day=28),
        lambda day: day.replace(day=min(29, day.day)),
        last_weekday,
        first_weekday,
        lambda day: day - timedelta(days=(day.weekday() - 4) % 7),
        lambda day: int(f"{day:%Y%m}"),
        lambda day: f"{day:%m/%Y}",
        lambda day: f"{day:%b-%Y}",
        lambda day: f"{day:%d.%m.%Y}",
        lambda day: f"{day}T23:59:59-05:00",
    ],
)
def test_monthly_reports_are_consecutive_months_however_they_are_dated(spell):
    spec = books.spec("x", {"name": "trend", "column": "x", "summary": "trend", "window": 3}, options=NO_CYCLE)
    dated = books.month_ends(TAPE, start=(2022, 11))
    dated = dated.with_columns(t=pl.Series([spell(day) for day in dated["t"]]))
    model, plain = riskcast.fit(dated, spec | {"period": "month"}), riskcast.fit(TAPE, spec)
    assert_allclose(books.estimates(model), books.estimates(plain))
    assert_allclose(books.curves(model.score(dated)), books.curves(plain.score(TAPE)))


@pytest.mark.parametrize(("period", "step"), [("day", "1d"), ("week", "1w"), ("quarter", "3mo"), ("year", "1y")])
def test_the_other_calendar_periods(period, step):
    days = pl.date_range(date(2000, 3, 31), date(2020, 1, 1), step, eager=True)
    dated = TAPE.with_columns(t=days.gather(TAPE["t"]))
    assert_allclose(books.estimates(riskcast.fit(dated, books.spec("x", period=period, options=NO_CYCLE))), CLEAN)


def test_times_rounded_to_a_few_decimals_stay_on_their_grid():
    years = TAPE.with_columns((pl.col("t") / 12).round(4))
    assert_allclose(books.estimates(riskcast.fit(years, books.spec("x", period=1 / 12))), CLEAN)


def test_irregular_dates_are_taken_as_they_are():
    rows = [("a", "2024-01-10", "2024-03-12", "default", 1), ("a", "2024-02-12", "2024-03-12", "default", 2)]
    rows += [("b", "2024-01-01", "2024-02-16", "default", 3), ("b", "2024-01-15", "2024-02-16", "default", 4)]
    built = panel(rows, "x", period="month")
    assert built.values.tolist() == [[1, 1, 2, 3, 4]]
    assert_allclose(built.duration, [2 + 2 / 30, 1.5])


def test_an_outcome_days_after_a_regular_report_stays_after_it():
    rows = [(name, day, "current", 1) for name in "ab" for day in ("2024-01-31", "2024-02-29")]
    built = panel([*rows, ("a", "2024-03-02", "default", 1), ("b", "2024-03-29", "default", 1)], period="month")
    assert np.ceil(built.duration).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("rows", "code", "phrases"),
    [
        ([("a", 0, 1, "Charged Off", 1)], "unknown_status", ["'Charged Off' at row 1 (subject 'a')", "active_codes"]),
        ([("a", 0, 1, "current", 1), ("a", 0, 1, "current", 2)], "conflicting_rows", ["'x'", "row 1", "row 2"]),
        ([("a", 0, 1, "current", 1), ("a", 0, 2, "current", 1)], "conflicting_rows", ["'stop'"]),
        ([("a", 0, 3, "current", 1), ("a", 2, 5, "current", 1)], "overlapping_rows", ["row 2 (subject 'a')"]),
        ([("a", 4, 3, "current", 1)], "end_before_start", ["row 1 (subject 'a')"]),
        ([("a", 0, 3, "current", 1), ("a", 3, 2, "current", 1)], "end_before_start", ["row 2"]),
        ([("a", 3, 4, "current", 1), ("a", 5, 2, "current", 1), *VISITS], "end_before_start", ["row 2"]),
        ([("a", None, 3, "current", 1)], "blank_time", ["'t'"]),
        ([("a", 0, None, "current", 1)], "blank_time", ["'stop'"]),
        ([(" ", 0, 1, "current", 1)], "blank_id", ["row 1"]),
        ([("a", 0, 10**12, "current", 1)], "too_large", ["longer `period`"]),
        ([("other", 1, 2, "current", 1)], "too_few_subjects", ["data.subject"]),
    ],
)
def test_impossible_histories_are_refused(rows, code, phrases):
    with refused(code, *phrases):
        panel([*rows, OTHER], "x")


def test_no_events_and_times_of_the_wrong_kind_are_refused():
    with refused("no_events", "'default'", "event.codes"):
        riskcast.fit(TAPE.filter(pl.col("status") != "default"), books.spec())
    with refused("not_a_date", "make `period` a number"):
        riskcast.fit(TAPE, books.spec(period="month"))
    with refused("not_a_number", '"month"'):
        riskcast.fit(books.month_ends(TAPE), books.spec())
    with refused("dates_as_numbers", '"month"'):
        riskcast.fit(books.month_ends(TAPE).with_columns(pl.col("t").dt.strftime("%Y%m")), books.spec())


def test_column_names_match_exactly_first_and_then_loosely():
    confusing = TAPE.with_columns(T=0).rename({"status": " Status"})
    assert_allclose(books.estimates(riskcast.fit(confusing, books.spec("x"))), CLEAN)
    with refused("ambiguous_column", "' Status'", "'STATUS'"):
        riskcast.fit(confusing.with_columns(STATUS=0), books.spec("x"))
    with refused("missing_column", "'grades'", "Did you mean 'grade'"):
        riskcast.fit(TAPE, books.spec("grades"))


def test_one_cause_dated_to_the_day_does_not_unsettle_the_others():
    dated = books.month_ends(TAPE, start=(2022, 11))
    days = [
        day - timedelta(days=10 + at % 8) if status == "payoff" else last_weekday(day)
        for at, (day, status) in enumerate(dated["t", "status"].rows())
    ]
    model = riskcast.fit(dated.with_columns(t=pl.Series(days)), books.spec("x", period="month", options=NO_CYCLE))
    assert_allclose(books.estimates(model), CLEAN)


def test_layouts_that_are_probably_mistakes_are_warned_of():
    def warnings(frame, **fields):
        return codes(riskcast.fit(frame, books.spec(horizon=1, **fields)).warnings)

    assert warnings(BOOK, end_time="stop") == warnings(TAPE) == []
    assert "status_repeated" in warnings(BOOK.with_columns(pl.col("status").last().over("id")), end_time="stop")
    again = BOOK.filter(status="default").with_columns(pl.col("t", "stop") + 1, status=pl.lit("payoff"))
    recurring = pl.concat([BOOK.filter(status="default"), again])
    assert "status_repeated" not in warnings(recurring, end_time="stop")
    assert "irregular_reports" in warnings(TAPE, period=0.7)


def test_packed_dates_are_caught_in_every_time_column():
    frame = pl.DataFrame({"id": [1, 2], "opened": [201911, 201912], "stop": [202003, 202004], "status": "default"})
    for data in ({"origin": "opened"}, {}):
        with refused("dates_as_numbers"):
            riskcast.fit(frame, books.spec(time=None, end_time="stop", **data))
