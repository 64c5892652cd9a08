"""Each way of stating outcomes gives the fit that a plain status column gives."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from tests import books
from tests.books import codes, refused

BOOK = books.start_stop(subjects=300)
TAPE = books.tape(BOOK).with_columns(pl.col("t") - pl.col("t").min().over("id"))
ONE_ROW = TAPE.group_by("id", maintain_order=True).agg(pl.first("flag"), pl.last("status"), end=pl.last("t"))
IS_DEFAULT, IS_PAYOFF = pl.col("status") == "default", pl.col("status") == "payoff"
LATE = {"column": "late", "at_least": 3}


def spec(event, payoff, *covariates, **data):
    fields = books.spec(*covariates or ["flag"], options={"shock": "none"})
    fields["data"] = {"subject": "id"} | data
    return fields | {"event": {"name": "default"} | event, "exits": [{"name": "payoff"} | payoff]}


@cache
def plain():
    return riskcast.fit(TAPE, books.spec("flag"))


def assert_plain(model):
    assert_allclose(books.estimates(model), books.estimates(plain()), rtol=1e-7)
    assert codes(model.warnings) == codes(plain().warnings)


def detail(result, code):
    return next(each.detail for each in result.warnings if each.code == code)


def servicing_tape():
    """Defaults show as arrears, as a repossession or as a closing code, in turn."""
    way = pl.int_range(pl.len()) % 3
    arrears = pl.when(way == 0).then(pl.lit("04")).when(way == 1).then(pl.lit("RA")).otherwise(pl.lit("XX"))
    return TAPE.select(
        "id",
        "t",
        "flag",
        late=pl.when(IS_DEFAULT).then(arrears).otherwise(way.cast(pl.String)),
        closed=pl.when(IS_PAYOFF).then(pl.lit("01")).when(IS_DEFAULT & (way == 2)).then(pl.lit("09")),
    )


BY_RULES = spec(
    {"when": [LATE, {"column": "late", "codes": ["RA"]}, {"column": "closed", "codes": ["03", "09"]}]},
    {"when": [{"column": "closed", "codes": ["01"]}]},
    time="t",
    active_codes=["XX"],
)


def test_rules_over_several_columns():
    assert_plain(riskcast.fit(servicing_tape(), BY_RULES))


def test_a_proviso_must_hold_on_the_same_row_and_the_event_wins_a_tie():
    tape = TAPE.with_columns(balance=pl.when(status="current").then(500).otherwise(0), loss=IS_DEFAULT * 20)
    cleared = {"column": "balance", "at_most": 0}
    event = {"when": [cleared | {"provided": [{"column": "loss", "at_least": 1}]}]}
    assert_plain(riskcast.fit(tape, spec(event, {"when": [cleared]}, time="t", active_codes=[0])))


@pytest.mark.parametrize(
    ("column", "cell", "code"), [("closed", "96", "unknown_status"), ("late", "ZZ", "not_a_number")]
)
def test_a_value_that_no_rule_accounts_for_is_refused(column, cell, code):
    tape = servicing_tape().with_columns(pl.when(id="s5", t=0).then(pl.lit(cell)).otherwise(column).alias(column))
    with refused(code, repr(cell), "data.active_codes"):
        riskcast.fit(tape, BY_RULES)
    assert [(each.code, each.column) for each in riskcast.check(tape, BY_RULES).problems] == [(code, column)]


def test_a_rules_column_is_a_covariate_on_a_tape_and_tells_a_score_who_has_closed():
    fields = BY_RULES | {"covariates": [{"column": "late", "kind": "category"}]}
    model = riskcast.fit(servicing_tape(), fields)
    assert len(model.score(servicing_tape()).ids) == (ONE_ROW["status"] == "current").sum()
    assert model.score(books.one({"t": 1, "late": 2})).subject_warnings == [[]]
    with refused("invalid_spec", "tells the outcome"):
        riskcast.fit(servicing_tape(), fields | {"data": fields["data"] | {"status_lead": 1}})


def test_check_names_a_rules_missing_column():
    report = riskcast.check(servicing_tape().drop("closed"), BY_RULES)
    assert {each.field for each in report.problems} >= {"event.when[2].column"}


DATED = ONE_ROW.with_columns(lost=pl.when(IS_DEFAULT).then("end"), paid=pl.when(IS_PAYOFF).then("end"))


def test_a_column_of_times_for_each_cause_beside_the_last_contact():
    seen = DATED.with_columns(end=pl.when(status="current").then("end").otherwise(0))
    assert_plain(riskcast.fit(seen, spec({"time": "lost"}, {"time": "paid"}, end_time="end")))


def test_a_tape_that_stops_before_each_dated_outcome():
    tape = TAPE.filter(status="current").join(DATED.select("id", "lost", "paid"), "id")
    assert_plain(riskcast.fit(tape, spec({"time": "lost"}, {"time": "paid"}, time="t")))


@pytest.mark.parametrize("event", [{"time": "lost"}, {"codes": ["default"]}])
def test_a_loan_whose_dated_exit_follows_its_last_row_is_not_scored_as_open(event):
    tape = TAPE.filter(~IS_PAYOFF).join(DATED.select("id", "lost", "paid"), "id")
    status = STATUS if "codes" in event else {}
    model = riskcast.fit(tape, spec(event, {"time": "paid"}, time="t", clock="calendar", **status))
    assert set(model.score(tape).ids) == set(ONE_ROW.filter(status="current")["id"])
    model = riskcast.fit(tape, spec(event, {"time": "paid"}, time="t", **status))
    assert "payoff" in detail(model.score(tape), "later_follow_up")


def test_a_time_and_a_status_for_each_cause():
    # Follow-up for payoff goes on after a default, and some of those loans are then paid off.
    table = ONE_ROW.with_columns(
        lost=IS_DEFAULT, paid=IS_PAYOFF | (IS_DEFAULT & (pl.col("flag") == 1)), paid_at=pl.col("end") + 2 * IS_DEFAULT
    )
    causes = ({"status": name, "codes": [True], "time": time} for name, time in (("lost", "end"), ("paid", "paid_at")))
    assert_plain(riskcast.fit(table, fields := spec(*causes, active_codes=[False])))
    unwatched = table.with_columns(paid_at=pl.when(IS_PAYOFF, flag=1).then(pl.col("end") + 1).otherwise("paid_at"))
    lost = table.filter(IS_PAYOFF, flag=1).height
    assert f"{lost} 'payoff'" in detail(riskcast.fit(unwatched, fields), "outcomes_after_follow_up")


def test_an_outcome_with_no_time_is_refused():
    table = DATED.with_columns(lost=pl.when(pl.col("end") > 1).then("lost"))
    with refused("blank_time", "'lost'", "when it happened"):
        riskcast.fit(
            table, spec({"codes": ["default"], "time": "lost"}, {"codes": ["payoff"]}, **STATUS, end_time="end")
        )


STATUS = {"status": "status", "active_codes": ["current"]}
CODES = {"codes": ["default"]}, {"codes": ["payoff"]}


@cache
def extract():
    """Loans issued over two years and cut at the end of month 30, with the true ends of the open ones in `seen`."""
    random, size = np.random.default_rng(1), 500
    issued, life = random.integers(0, 24, size), random.geometric(0.06, size)
    status = np.where(issued + life > 30, "current", random.choice(["default", "payoff"], size))
    loans = pl.DataFrame({"t": issued, "stop": np.minimum(issued + life, 30), "status": status, "flag": issued % 2})
    loans = books.month_ends(loans).rename({"t": "issued", "stop": "seen"}).with_row_index("id", 1)
    return loans.with_columns(closed=pl.when(pl.col("status") != "current").then("seen"))


def monthly(**data):
    return spec(*CODES, **STATUS, origin="issued", **data) | {"period": "month"}


@pytest.mark.parametrize("as_of", ["2026-05-31", "latest"])
def test_open_subjects_with_no_end_are_followed_until_the_as_of_date(as_of):
    model, whole = (
        riskcast.fit(extract(), monthly(**data))
        for data in ({"end_time": "closed", "as_of": as_of}, {"end_time": "seen"})
    )
    assert_allclose(books.estimates(model), books.estimates(whole))
    assert model.warnings == whole.warnings
    assert_allclose(model.portfolio(extract()).events.expected, whole.portfolio(extract()).events.expected)
    assert_allclose(books.curves(model.score(extract())), books.curves(whole.score(extract())))


def test_blank_ends_are_refused_with_no_advice_to_remove_them():
    with refused("blank_time", "`data.as_of`", "must stay"):
        riskcast.fit(extract(), monthly(end_time="closed"))


def test_outcomes_after_a_stale_as_of_date_are_not_counted_and_a_newer_book_is_scored_from_its_own():
    model = riskcast.fit(extract(), monthly(end_time="closed", as_of="2025-11-30"))
    later = extract().filter(IS_DEFAULT, pl.col("closed") > pl.date(2025, 11, 30)).height
    assert model.diagnostics.data.outcomes[0].count == extract().filter(IS_DEFAULT).height - later
    assert f"{later} 'default'" in detail(model, "after_as_of")
    assert model.portfolio(extract()).landmark == "2026-05-31"


def test_a_tape_does_not_count_dated_outcomes_from_after_its_last_report():
    tape = books.month_ends(TAPE.filter(pl.col("t") <= 4, status="current"))
    ends = books.month_ends(DATED.select("id", t="lost", stop="paid")).rename({"t": "lost", "stop": "paid"})
    fields = spec({"time": "lost"}, {"time": "paid"}, time="t") | {"period": "month"}
    model, cut = (
        riskcast.fit(tape.join(ends, "id"), fields),
        riskcast.fit(TAPE.filter(pl.col("t") <= 4), books.spec("flag")),
    )
    assert_allclose(books.estimates(model), books.estimates(cut), rtol=1e-7)
    assert f"{DATED.filter(pl.col('lost') > 4).height} 'default'" in detail(model, "after_as_of")


def test_one_row_on_a_calendar_is_scored_from_its_end_unless_it_has_closed():
    model = riskcast.fit(extract(), monthly(end_time="seen") | {"covariates": [{"kind": "time_since_origin"}]})
    scores, at_risk = model.score(extract()), model.score(extract(), at_risk_only=True)
    assert_allclose(books.curves(scores), books.curves(at_risk))
    assert set(scores.landmarks) == {"2026-05-31"}
    assert f"{extract().filter(IS_DEFAULT).height} 'default'" in detail(scores, "already_closed")
    assert model.score(books.one({"issued": "2026-01-31"})).landmarks == ["2026-01-31"]


def test_on_an_age_clock_a_score_from_time_zero_says_that_later_follow_up_went_unused():
    model = riskcast.fit(ONE_ROW, spec(*CODES, **STATUS, end_time="end"))
    survivor = ONE_ROW.filter(pl.col("end") > 5, status="current").head(1)
    assert (model.score(survivor).landmarks, codes(model.score(survivor).warnings)) == ([0], ["later_follow_up"])
    assert model.score(survivor, landmark=5).warnings == model.score(survivor.select("id", "flag")).warnings == []


def test_each_row_is_a_subject_if_none_is_named():
    fields = spec(*CODES, **STATUS, end_time="end", subject=None)
    assert_plain(model := riskcast.fit(ONE_ROW.drop("id"), fields))
    assert riskcast.check(ONE_ROW.drop("id"), fields).passed
    assert model.score(ONE_ROW.select("flag").head(3)).ids == ["1", "2", "3"]
    with refused("invalid_spec", "need a `data.subject`"):
        riskcast.fit(TAPE, books.spec("flag", subject=None))


def test_events_with_no_time_at_risk_are_counted_in_the_warning():
    table = ONE_ROW.with_columns(pl.col("end") - 1)
    lost, events = table.filter(IS_DEFAULT, end=0).height, table.filter(IS_DEFAULT).height
    said = detail(riskcast.fit(table, spec(*CODES, **STATUS, end_time="end")), "subjects_without_exposure")
    assert f"{lost} 'default'" in said
    assert f"the data's {events} events" in said


def test_a_first_visit_at_the_outcome_points_to_entry_at_the_origin_and_no_visit_is_called_late():
    visits = (
        TAPE.filter(pl.col("t") > 0)
        .join(ONE_ROW.select("id", "end"), "id")
        .with_columns(pl.col("status").last().over("id"))
    )
    model = riskcast.fit(visits, books.spec("flag", end_time="end"))
    assert '"entry": "origin"' in detail(model, "subjects_without_exposure")
    assert model.diagnostics.data.rows_after_outcome == 0


VISITS = TAPE.filter(status="current").drop("status").join(ONE_ROW.drop("flag"), "id")


def test_a_case_that_was_found_at_entry_is_left_out_with_its_outcome_counted():
    prevalent = VISITS.head(1).with_columns(id=pl.lit("old"), t=pl.col("end") + 2, status=pl.lit("default"))
    model = riskcast.fit(pl.concat([VISITS, prevalent]), books.spec("flag", end_time="end"))
    assert_allclose(books.estimates(model), books.estimates(plain()), rtol=1e-7)
    assert "('old'), with 1 'default'" in detail(model, "ended_before_entry")


def test_an_origin_after_the_rows_is_refused():
    with refused("end_before_start", "before the origin"):
        riskcast.fit(TAPE.with_columns(matures=60), books.spec("flag", origin="matures"))


@pytest.mark.parametrize(("table", "data"), [(VISITS, {"end_time": "end"}), (TAPE, {})])
def test_rows_before_the_origin_are_a_past_and_no_time_at_risk(table, data):
    earlier = table.filter(t=0).with_columns(t=pl.col("t") - 5, flag=1 - pl.col("flag"))
    model = riskcast.fit(pl.concat([earlier, table]), books.spec("flag", **data))
    assert_allclose(books.estimates(model), books.estimates(plain()), rtol=1e-7)
    assert "300 subjects" in detail(model, "rows_before_origin")


def test_subjects_found_only_in_the_table_of_outcomes_are_counted_with_them():
    joins = [{"dataset": "ends", "subject": "id", "columns": ["end", "status"]}]
    visits = VISITS.join(ONE_ROW.head(100), "id", how="anti").select("id", "t", "flag")
    model = riskcast.fit(visits, books.spec("flag", end_time="end") | {"joins": joins}, tables={"ends": ONE_ROW})
    assert f"100 subjects found only in 'ends', with {ONE_ROW.head(100).filter(IS_DEFAULT).height} 'default'" in detail(
        model, "unmatched_subjects"
    )


def test_a_placeholder_that_makes_the_data_too_large_is_named():
    table = ONE_ROW.with_columns(end=pl.when(status="current").then(99999999).otherwise("end"))
    with refused("too_large", "99999999", "data.missing_times"):
        riskcast.fit(table, spec(*CODES, **STATUS, end_time="end"))
