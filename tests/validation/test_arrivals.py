"""Data that arrive wrong raise an alarm that names the fault, and data that are merely unusual raise none."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import riskcast
from benchmarks import shocked_books
from riskcast import Spec, examples
from riskcast.data.survival_data import SurvivalData
from riskcast.validation.arrivals.alarms import AlarmThresholds, Trusted
from riskcast.validation.arrivals.comparison import find_alarms
from tests import books

WHEN, ID, STATUS, BALANCE = map(pl.col, ("report_date", "loan_id", "status", "balance"))
APRIL, MAY, JUNE = date(2023, 4, 30), date(2023, 5, 31), date(2023, 6, 30)
WHOLE, ECONOMY = examples.synthetic_loans(2000, seed=3, economy=True), examples.synthetic_economy()
WHOLE = WHOLE.filter(date(2022, 2, 1) < WHEN)
LOANS, SPEC = WHOLE.filter(WHEN <= MAY), examples.loan_spec(economy=True)
NUMBER, IS_NEW = ID.str.slice(3).cast(pl.Int64), pl.col("opened") == MAY


def read(frame, spec=SPEC, economy=ECONOMY):
    return SurvivalData.read(frame, Spec(**spec), {"economy": economy} if "joins" in spec else {})


def until(day, alarms=()):
    return Trusted(float((day - date(1970, 1, 1)).days), alarms)


def raised(book, trusted=None, **limits):
    found = find_alarms(book, trusted, AlarmThresholds(**limits))
    return [(each.kind, each.column, each.period) for each in found if not each.accepted]


def in_may(change, frame=LOANS):
    return pl.concat([frame.filter(WHEN != MAY), change(frame.filter(WHEN == MAY))], how="vertical_relaxed")


def column(**cells):
    return lambda rows: rows.with_columns(**cells)


def where(chosen, name, value):
    return column(**{name: pl.when(chosen).then(value).otherwise(name)})


def last_values(rows):
    april = LOANS.filter(WHEN == APRIL).select("loan_id", "balance")
    return rows.update(april, on="loan_id")


FAULTS = {
    "cents": (column(balance=BALANCE * 100), "changed_units", "balance", "times as large"),
    "a third in thousands": (where(NUMBER % 3 == 0, "balance", BALANCE / 1000), "changed_units", "balance", "1/1,000"),
    "new loans in cents": (where(IS_NEW, "balance", BALANCE * 100), "changed_units", "balance", "new subjects"),
    "a share in percent": (column(paid_share=pl.col("paid_share") * 100), "changed_units", "paid_share", "about 100"),
    "another scale": (column(credit_score=pl.col("credit_score") - 300), "changed_values", "credit_score", "100%"),
    "recoded": (column(vehicle=pl.col("vehicle").str.head(1)), "changed_values", "vehicle", "codes"),
    "blank": (column(credit_score=None), "blank_column", "credit_score", "100%"),
    "blank for new loans": (where(IS_NEW, "vehicle", None), "blank_column", "vehicle", "new subjects"),
    "zero": (column(missed_in_a_row=0), "constant_column", "missed_in_a_row", "one value"),
    "stale": (last_values, "stale_column", "balance", "last values"),
    "swapped": (column(balance="credit_score", credit_score="balance"), "swapped_columns", "credit_score", "'balance'"),
    "a fifth missing": (lambda rows: rows.filter(NUMBER % 5 > 0), "missing_subjects", None, "where 0% is usual"),
    "no outcomes": (column(status=pl.lit("Current")), "lost_outcomes", None, "all outcomes is 0"),
    "no payoffs": (column(status=STATUS.replace("Paid Off", "Current")), "lost_outcomes", None, "'payoff' is 0"),
    "ids respelt": (column(loan_id="X" + ID), "changed_ids", None, "ids are new"),
    "twice": (lambda rows: rows.vstack(rows.with_columns(loan_id="X" + ID)), "duplicated_subjects", None, "twice"),
    "April again": (
        lambda _: LOANS.filter(WHEN == APRIL).with_columns(report_date=MAY),
        "repeated_period",
        None,
        "delivered again",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_the_newest_month_is_named_without_quoting_a_subject(fault):
    change, kind, name, phrase = FAULTS[fault]
    alarms = find_alarms(read(in_may(change)))
    assert (alarms[0].kind, alarms[0].column, alarms[0].period) == (kind, name, "2023-05-31")
    assert phrase in alarms[0].detail
    assert "SYN" not in alarms[0].detail
    assert {each.kind for each in alarms[1:]} <= {"lost_outcomes"}


def test_a_skipped_month_and_a_date_far_ahead_are_told_apart():
    assert raised(read(WHOLE.filter(WHEN <= JUNE, WHEN != MAY))) == [("skipped_period", None, "2023-06-30")]
    typo = in_may(where((STATUS == "Current").cum_sum() == 1, "report_date", date(2032, 5, 31)))
    assert raised(read(typo), until(APRIL)) == [("future_date", "report_date", "2032-05-31")]
    assert raised(read(typo), until(MAY, find_alarms(read(typo)))) == []


def test_a_typo_in_a_series_raises_an_alarm_and_a_shock_does_not():
    def with_may(factor):
        economy = ECONOMY.with_columns(pl.col("unemployment") * pl.when(month=MAY).then(factor).otherwise(1))
        return raised(read(LOANS, economy=economy))

    assert with_may(10) == with_may(0.1) == [("series_jump", "unemployment", "2023-05-31")]
    assert with_may(2) == []


def test_series_that_cross_zero_or_are_each_subjects_own_raise_no_alarm():
    noise = np.random.default_rng(1).normal(size=len(ECONOMY))
    assert raised(read(LOANS, economy=ECONOMY.with_columns(unemployment=noise)), until(date(2022, 6, 30))) == []
    # One borrower in hundreds pays a lump sum, in any month.
    paid = LOANS.select("loan_id", "report_date", unemployment=100 + WHEN.dt.month())
    paid = where((WHEN == MAY) & (NUMBER % 100 == 0), "unemployment", 5000)(paid)
    own = [{"dataset": "economy", "time": "report_date", "key": "loan_id", "columns": ["unemployment"]}]
    assert raised(read(LOANS, SPEC | {"joins": own}, paid)) == []


def test_a_bad_month_counts_until_it_is_corrected_or_its_snapshot_is_promoted():
    cents = in_may(FAULTS["cents"][0], WHOLE)
    alarm = [("changed_units", "balance", "2023-05-31")]
    assert raised(read(cents), until(APRIL)) == alarm
    assert raised(read(cents)) == raised(read(WHOLE), until(APRIL)) == []
    june = read(cents.filter(WHEN <= JUNE))
    assert raised(june, until(MAY, find_alarms(read(cents.filter(WHEN <= MAY))))) == []
    # A correction spoilt a month that was sound when it went live. A snapshot of the first release cannot tell.
    assert (raised(june, until(MAY)), raised(june, until(MAY, None))) == (alarm, [])
    for limits in ({"check_arrivals": False}, {"ignored_alarms": ["changed_units"]}, {"largest_changed_share": 1.0}):
        assert raised(june, **limits) == []


def test_crises_lumps_seasons_and_small_books_raise_no_alarm():
    crisis = shocked_books.tape_under(np.log(np.repeat([1, 10, 1], [14, 4, 6])), 3000, np.random.default_rng(0))
    assert raised(read(crisis, shocked_books.SPEC), Trusted(2.0)) == []
    arrears = where(NUMBER % 2 == 0, "missed_in_a_row", pl.col("missed_in_a_row") + 1)
    defaults = where(NUMBER % 4 == 0, "status", pl.lit("Default"))
    assert raised(read(in_may(lambda rows: defaults(where(NUMBER % 2 == 0, "paid_share", 0)(arrears(rows)))))) == []
    lumpy = WHOLE.filter((NUMBER % 2 == 0) | (WHEN >= MAY))
    quarterly = WHOLE.filter(WHEN.dt.month() % 3 == 0)
    yearly_reset = WHOLE.with_columns(BALANCE * WHEN.dt.month())
    for frame in (lumpy, quarterly, WHOLE.filter(NUMBER < 40)):
        assert raised(read(frame), until(date(2022, 6, 30))) == []
    assert raised(read(yearly_reset), until(date(2023, 6, 30))) == []


@pytest.mark.parametrize("layout", ["start_stop", "visits", "lead"])
def test_other_layouts_are_compared_too(layout):
    tape = shocked_books.tape(2500, 14, 0, 0, 1).cast({"month": pl.Int64}).sort("id", "month")
    spans = tape.with_columns(pl.col("month", "status").shift(-1).over("id").name.prefix("next_")).drop_nulls()
    spans = spans.select("id", "score", "strain", t="month", stop="next_month", status="next_status")
    frame, fields = books.layouts(spans.with_columns(x=0.0))[layout]
    spec = books.spec("score", "strain", clock="calendar", active_codes=["open"], **fields)
    assert raised(read(frame, spec), Trusted(3.0)) == []
    broken = where(pl.col("t") == 13, "score", pl.col("score") * 100)(frame)
    assert [each[:2] for each in raised(read(broken, spec))] == [("changed_units", "score")]
    last = pl.col("t" if layout == "lead" else "stop")
    lost = where(last == last.max(), "status", pl.lit("open"))(frame)
    assert [each[0] for each in raised(read(lost, spec))] == ["lost_outcomes"]


def test_with_no_calendar_the_new_rows_and_subjects_are_set_beside_the_earlier_ones():
    patients, spec = examples.pbc(), examples.pbc_spec()
    for is_new in (pl.col("id") > 280, pl.col("day") > 3000):
        trusted = Trusted(None, (), lambda is_new=is_new: read(patients.filter(~is_new), spec))
        assert raised(read(patients, spec), trusted) == []
        per_litre = where(
            is_new & (pl.col("day") == pl.col("day").filter(is_new).min().over("id")), "albumin", pl.col("albumin") * 10
        )
        assert raised(read(per_litre(patients), spec), trusted) == [("changed_units", "albumin", None)]


def test_a_check_and_a_fit_warn_of_it():
    spec = examples.loan_spec() | {"horizon": 1, "options": {"shock": "none"}}
    cents = in_may(FAULTS["cents"][0]).filter(NUMBER < 500)
    (warning,) = (each for each in riskcast.check(cents, spec).warnings if each.code == "data_alarm")
    assert warning.column == "balance"
    assert warning.as_notice() in riskcast.fit(cents, spec).warnings
