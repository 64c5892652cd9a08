"""A draft can say all that a spec can: rules, date columns, an as-of date, an epoch, wide tables, cures and joins."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import riskcast
from tests import books
from tests.books import codes, refused
from tests.io.test_header import line
from tests.onboarding.test_roles import DATED, outcomes
from tests.onboarding.test_suggest import MEANINGS, OWN, TAPE, offered, roles

STATUS = pl.col("status")
COUNTS = {name: TAPE.filter(status=name).height for name in ("default", "payoff")}
LATE = pl.when(STATUS == "default").then(3).otherwise(pl.Series(np.random.default_rng(0).integers(0, 3, TAPE.height)))
TWO_COLUMNS = TAPE.with_columns(
    late=pl.when((pl.int_range(pl.len()) % 50 == 1) & (STATUS == "current")).then(pl.lit("XX")).otherwise(LATE),
    closed=pl.when(STATUS == "payoff").then(pl.lit("01")),
).drop("status")
RULES = {"event": "default: late>=3", "exits": "payoff: closed=01,06"}


def test_rules_over_two_columns_become_data_and_leave_no_code_unplaced():
    draft = riskcast.suggest(TWO_COLUMNS, **RULES)
    assert [(each.code, each.column) for each in draft.questions] == [("unassigned_status", "late")]
    assert draft.spec["unassigned_codes"] == ["XX"]
    draft = riskcast.suggest(TWO_COLUMNS, active="XX", **RULES)
    assert draft.spec["event"] == {"name": "default", "when": [{"column": "late", "at_least": 3}]}
    assert outcomes(TWO_COLUMNS, draft) == COUNTS
    assert offered(draft) == [*OWN, "late"]


def test_a_rule_may_have_provisos():
    draft = riskcast.suggest(TWO_COLUMNS, event="late >= 3 & grade=A", exits="closed=*", active="XX")
    assert outcomes(TWO_COLUMNS, draft) == {
        "late": TAPE.filter(status="default", grade="A").height,
        "closed": COUNTS["payoff"],
    }


def test_histories_that_stop_where_another_column_is_filled_draw_a_warning():
    draft = riskcast.suggest(TWO_COLUMNS, event="late>=3", active="XX")
    assert [(each.code, each.column) for each in draft.warnings] == [("unlisted_exit", "closed")]
    assert "unlisted_exit" in codes(riskcast.check(TWO_COLUMNS, draft.spec).warnings)
    complete = riskcast.suggest(TWO_COLUMNS, active="XX", **RULES).spec
    assert "unlisted_exit" not in codes(riskcast.check(TWO_COLUMNS, complete).warnings)


def test_a_status_that_looks_like_a_rule_is_still_a_status():
    draft = riskcast.suggest(TAPE.with_columns(STATUS.replace("default", "x>=90")), **MEANINGS | {"event": "x>=90"})
    assert (draft.ready, draft.spec["event"]["codes"]) == (True, ["x>=90"])


@pytest.mark.parametrize(
    ("event", "code", "phrase"),
    [
        ("lates>=3", "missing_column", "Did you mean 'late'"),
        ("late>2", "invalid_request", "'late>=3'"),
        ("late>=__import__('os')", "invalid_request", "a number"),
        ("@grade", "not_a_date", "'grade'"),
    ],
)
def test_a_faulty_rule_is_refused(event, code, phrase):
    with refused(code, phrase):
        riskcast.suggest(TWO_COLUMNS, event=event)


OPEN_ENDED = DATED.with_columns(pl.when(STATUS != "current").then("last_paid").alias("last_paid"))
DATE_COLUMNS = DATED.with_columns(pl.when(it == STATUS).then("last_paid").alias(f"{it}_on") for it in COUNTS).drop(
    "status", "last_paid"
)


@pytest.mark.parametrize(
    ("book", "given"),
    [(OPEN_ENDED, MEANINGS), (DATE_COLUMNS, {"event": "default: @default_on", "exits": "payoff: @payoff_on"})],
)
def test_open_subjects_with_no_end_need_an_as_of_date_and_are_all_kept(book, given):
    draft = riskcast.suggest(book, **given)
    assert (codes(draft.questions), offered(draft)) == (["no_as_of"], OWN)
    assert str(OPEN_ENDED["last_paid"].max()) in draft.questions[0].detail
    assert not riskcast.check(book, draft.spec).passed
    for as_of in ("latest", date(2030, 1, 1)):
        draft = riskcast.suggest(book, as_of=as_of, **given)
        assert (outcomes(book, draft), roles(draft)["origin"]) == (COUNTS, "issue_d")
        assert riskcast.check(book, draft.spec).data.subjects == book.height


def test_an_as_of_that_is_no_time_is_refused():
    with refused("not_a_date", "'soon'"):
        riskcast.suggest(OPEN_ENDED, as_of="soon", **MEANINGS)


def test_a_far_date_for_no_end_is_drafted_as_missing():
    book = OPEN_ENDED.with_columns(pl.col("last_paid").cast(pl.String).fill_null("9999-12-31"))
    draft = riskcast.suggest(book, as_of="latest", **MEANINGS)
    assert (draft.spec["data"]["missing_times"], outcomes(book, draft)) == (["9999-12-31"], COUNTS)


def test_serial_dates_are_read_once_the_epoch_is_named():
    book = DATED.with_columns(pl.col(pl.Date).cast(pl.Int32) + 25_569)
    draft = riskcast.suggest(book, **MEANINGS)
    assert (codes(draft.questions), offered(draft)) == (["no_epoch"], OWN)
    assert f'"excel" gives {DATED["last_paid"].min()}' in draft.questions[0].detail
    serial = riskcast.check(book, riskcast.suggest(book, epoch="excel", **MEANINGS).spec)
    assert serial.steps == riskcast.check(DATED, riskcast.suggest(DATED, **MEANINGS).spec).steps


def test_an_event_that_is_not_final_points_to_cures():
    cured = TAPE.filter(status="default").with_columns(status=pl.lit("current"))
    book = pl.concat([TAPE, *(cured.with_columns(pl.col("t") + step) for step in (1, 2, 3, 4))])
    draft = riskcast.suggest(book, **MEANINGS)
    assert "`cure_after`" in next(each.detail for each in draft.warnings if each.code == "status_not_final")
    with_cures = riskcast.suggest(book, cure_after=2, **MEANINGS)
    assert with_cures.warnings == []
    periods = [riskcast.check(book, each.spec).data.person_periods for each in (draft, with_cures)]
    assert periods[1] - periods[0] == 2 * COUNTS["default"]


def cards():
    """The lowest number is the newest month, and only that month tells of default."""
    random = np.random.default_rng(0)
    late = random.normal(size=(3, 600))
    columns = {f"PAY_{number}": each for number, each in zip((0, 2, 3), late, strict=True)}
    columns |= {f"BILL{number}": random.normal(size=600) for number in (1, 2, 3)}
    return pl.DataFrame(columns | {"default": (random.random(600) < 1 / (1 + np.exp(1 - late[0]))) * 1})


def test_a_wide_table_with_one_outcome_is_scored_from_its_newest_period():
    book = cards()
    assert "'PAY_0' is the oldest" in riskcast.suggest(book, event=1, active=0).questions[0].detail
    draft = riskcast.suggest(book, event=1, active=0, wide_order="newest_first")
    assert [each["columns"] for each in draft.spec["data"]["wide"]["measures"]] == [
        ["PAY_3", "PAY_2", "PAY_0"],
        ["BILL3", "BILL2", "BILL1"],
    ]
    assert (draft.layout, draft.spec["horizon"], outcomes(book, draft)) == ("wide", 1, {"event": book["default"].sum()})
    assert riskcast.check(book, draft.spec).data.person_periods == book.height


def test_a_wide_table_whose_outcomes_cut_its_rows_short_draws_a_warning():
    book = cards().with_columns(
        pl.when(pl.col("default") == 0).then(pl.col(name)).alias(name) for name in ("PAY_0", "BILL1")
    )
    assert "wide_table" in codes(riskcast.suggest(book, event=1, active=0, wide_order="newest_first").warnings)


@pytest.mark.parametrize("form", ["%Y-%m", "%b%Y", "%Y%m"])
def test_dates_in_the_names_of_a_wide_table_settle_its_order(form):
    tape = books.month_ends(TAPE).sort("t", descending=True).with_columns(pl.col("t").dt.strftime(form))
    book = tape.pivot("t", index=["id", "grade"], values=["status", "x"])
    draft = riskcast.suggest(book, **MEANINGS)
    assert (outcomes(book, draft), draft.spec["period"], set(offered(draft))) == (COUNTS, "month", {"x", "grade"})


def test_a_table_of_subjects_and_a_series_are_joined_and_screened():
    book, random = books.month_ends(TAPE), np.random.default_rng(0)
    loans = book.group_by("id", maintain_order=True).agg(pl.col("grade").first(), fate=STATUS.last() == "default")
    book = book.with_columns(region=pl.col("flag").first().over("id")).drop("grade")
    rates = book.select("region").unique().join(book.select(month="t").unique(), how="cross").sort("region", "month")
    tables = {"loans": loans.rename({"id": "loan"}), "rates": rates.with_columns(rate=random.normal(size=len(rates)))}
    draft = riskcast.suggest(book, tables=tables, **MEANINGS)
    assert draft.spec["joins"] == [
        {"dataset": "loans", "subject": "loan", "columns": ["grade"]},
        {"dataset": "rates", "time": "month", "key": "region", "columns": ["rate"]},
    ]
    assert outcomes(book, draft, **tables) == COUNTS
    with refused("unmatched_table", "'other'"):
        riskcast.suggest(book, tables={"other": loans.select("grade")}, **MEANINGS)


def test_names_given_for_a_file_with_no_header_go_into_the_spec(tmp_path):
    TAPE.write_csv(path := tmp_path / "tape.csv", include_header=False)
    draft = riskcast.suggest(riskcast.File(path, column_names=TAPE.columns), **MEANINGS)
    assert outcomes(path, draft) == COUNTS


def mortgage_files():
    """The tape as Fannie Mae's Performance and Acquisition files, in which a score of 9999 is unknown."""
    months, loans = [], {}
    for row in books.month_ends(TAPE).with_columns(pl.col("id").rank("dense") + 10**11).iter_rows(named=True):
        loan, late, code = (
            str(row["id"]),
            {"default": "3", "payoff": "X"}.get(row["status"], "0"),
            row["status"] == "payoff",
        )
        fields = {1: loan, 2: f"{row['t']:%m/01/%Y}", 4: "5.5", 9: "01/2049", 11: late, 12: "N", 13: "01" * code}
        months.append(line(fields, 31))
        score = "9999" if row["id"] % 9 == 0 else str(round(700 + 40 * row["x"]))
        loans.setdefault(
            loan, line({1: loan, 2: "B", 4: "5.5", 7: f"{row['t']:%m/%Y}", 13: score, 19: "OH", 22: "FRM"}, 25)
        )
    return "".join(months), "".join(loans.values())


def test_a_published_layout_is_ready_with_no_answers(tmp_path):
    for name, text in zip(("months", "loans"), mortgage_files(), strict=True):
        (tmp_path / name).write_text(text)
    draft = riskcast.suggest(tmp_path / "months", tables={"loans": tmp_path / "loans"})
    assert outcomes(tmp_path / "months", draft, loans=tmp_path / "loans") == COUNTS | {"removal": 0}
    assert (roles(draft)["origin"], draft.warnings) == ("Origination Date", [])
    assert [(each["column"], each["missing_codes"]) for each in draft.spec["covariates"][1:]] == [
        ("Borrower Credit Score at Origination", ["9999"])
    ]
