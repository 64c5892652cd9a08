import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import riskcast
from riskcast import examples
from riskcast.onboarding import suggesting
from tests import books
from tests.books import codes, refused

SPANS = books.start_stop(subjects=120)
TAPE = books.tape(SPANS)
MEANINGS = {"event": "default", "exits": "payoff", "active": "current"}
OWN = ["x", "flag", "grade"]


def offered(draft):
    return [each["column"] for each in draft.spec["covariates"] if "column" in each]


def roles(draft):
    return {role: name for role, name in draft.spec["data"].items() if role != "active_codes"}


def first_rows(book):
    return books.visits(book).group_by("id", maintain_order=True).first()


LAYOUTS = {
    "tape": (TAPE, {"time": "t"}),
    "start_stop": (SPANS, {"time": "t", "end_time": "stop"}),
    "visits": (books.visits(SPANS), {"time": "t", "end_time": "stop"}),
    "one_row": (first_rows(SPANS).rename({"t": "entry"}), {"time": "entry", "end_time": "stop"}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_fit_of_a_spec_written_by_hand(layout):
    book, times = LAYOUTS[layout]
    draft = riskcast.suggest(book.sample(fraction=1, shuffle=True, seed=0)[book.columns[::-1]], **MEANINGS)
    assert (draft.ready, draft.layout, offered(draft)) == (True, layout, OWN[::-1])
    assert roles(draft) == {"subject": "id", "status": "status"} | times
    terms = {"column": "grade", "kind": "category"}, {"column": "flag"}, {"column": "x"}
    shaped = [each | {"shape": "auto"} for each in ({"kind": "time_since_origin"}, *terms)]
    by_hand = books.spec(*shaped, horizon=draft.spec["horizon"], **times)
    assert_allclose(books.estimates(riskcast.fit(book, draft.spec)), books.estimates(riskcast.fit(book, by_hand)))


@pytest.mark.parametrize("layout", ["tape", "start_stop"])
def test_roles_are_inferred_from_values_when_names_are_meaningless(layout):
    book, times = LAYOUTS[layout]
    if layout == "start_stop":
        book = book.with_columns(pl.col("t", "stop") ** 2)
    names = dict(zip(book.columns, "abcdefg", strict=False))
    draft = riskcast.suggest(book.with_columns(pl.col("status").rank("dense")).rename(names))
    assert roles(draft) == {role: names[name] for role, name in ({"subject": "id", "status": "status"} | times).items()}


@pytest.mark.parametrize(
    ("rows", "spec"), [(examples.pbc(), examples.pbc_spec()), (examples.synthetic_loans(300), examples.loan_spec())]
)
def test_the_examples_get_their_own_roles_and_lose_no_covariate(rows, spec):
    meanings = {"event": spec["event"]["codes"], "exits": spec["exits"][0]["codes"]}
    draft = riskcast.suggest(rows, active=spec["data"]["active_codes"], **meanings)
    assert draft.spec["data"] == spec["data"]
    assert draft.spec["period"] in ("month", 182)
    assert all(each.offered and each.reason for each in draft.columns)
    report = riskcast.check(rows, draft.spec)
    assert report.passed
    assert not any(code.startswith("leak") for code in codes(report.warnings))


@pytest.mark.parametrize("given", [{}, {"event": "default"}, {"exits": ["default", "payoff"], "active": "current"}])
def test_a_draft_cannot_be_fitted_until_each_status_has_a_meaning(given):
    draft = riskcast.suggest(TAPE, **given)
    assert (draft.ready, offered(draft), len(draft.questions)) == (False, OWN, 1)
    assert draft.spec["event"]["codes"] == [given["event"]] if "event" in given else draft.spec["event"]["codes"] == []
    with refused("invalid_spec"):
        riskcast.fit(TAPE, draft.spec)
    assert not riskcast.check(TAPE, draft.spec).passed


def test_statuses_come_with_counts_and_evidence():
    lingering = TAPE.filter(status="payoff").with_columns(pl.col("t") + 1)
    draft = riskcast.suggest(book := pl.concat([TAPE, lingering]), event="Defualt")
    assert {each.code: each.rows for each in draft.statuses} == dict(book["status"].value_counts().rows())
    assert {each.code: each.evidence for each in draft.statuses if each.final} == {
        "default": "always a subject's last row",
        "payoff": "never followed by another status",
    }
    assert draft.spec["unassigned_codes"] == [each.code for each in draft.statuses]
    assert codes(draft.warnings) == ["absent_status"]
    with refused("invalid_request", "two meanings"):
        riskcast.suggest(TAPE, event="default", active="DEFAULT")


@pytest.mark.parametrize("given", [{}, MEANINGS])
@pytest.mark.parametrize("layout", ["tape", "start_stop", "visits"])
def test_no_copy_of_an_id_an_end_or_a_status_is_offered(layout, given):
    book = LAYOUTS[layout][0]
    outcome, end = pl.col("status").last().over("id"), pl.col("t" if layout == "tape" else "stop").max().over("id")
    running, row = (pl.col("x") > 0).cum_sum().over("id"), pl.int_range(pl.len())
    copies = [
        row,
        pl.col("id").rank("dense") + 1000,
        pl.col("id") + "-A",
        (pl.col("status") == "default").cast(pl.Int8),
        pl.col("status").str.head(1),
        (outcome == "default").cast(pl.Int8),
        (outcome == "default") != (pl.col("id").str.ends_with("77")),
        outcome.rank("dense"),
        pl.when(outcome == "default").then(pl.col("x").first().over("id")),
        end * 30.5,
        pl.when(outcome != "current").then(pl.date(2020, 1, 1) + pl.duration(days=end * 30)),
        end - pl.col("t"),
        running.last().over("id"),
    ]
    book = book.with_columns(
        running.alias("running"), *(each.alias(chr(97 + at) * 2) for at, each in enumerate(copies))
    )
    draft = riskcast.suggest(book, **given)
    assert roles(draft) == {"subject": "id", "status": "status"} | LAYOUTS[layout][1]
    assert offered(draft) == [*OWN, "running"]


def test_codings_are_inferred_from_the_values_and_curves_are_left_to_the_fit():
    random, size = np.random.default_rng(0), TAPE.height
    book = TAPE.with_columns(
        income=np.exp(random.normal(10, 1, size)),
        fees=np.exp(random.normal(2, 1.5, size)).round(),
        change=np.where(random.random(size) < 0.005, -1e6, random.normal(size=size)),
        town=pl.Series([f"t{each}" for each in random.geometric(0.15, size)]),
        region_code=random.integers(1, 5, size),
        score=pl.when(pl.col("grade") != "C").then(pl.Series(random.normal(size=size))),
        dirty=pl.when(pl.int_range(size) == 7).then(pl.lit("pending")).otherwise(pl.col("x").cast(pl.String)),
        twin="x",
    )
    draft = riskcast.suggest(book, **MEANINGS)
    assert {each["shape"] for each in draft.spec["covariates"]} == {"auto"}
    assert draft.spec["covariates"][4:] == [
        {"column": "income", "shape": "auto"},
        {"column": "fees", "shape": "auto"},
        {"column": "change", "missing_codes": [-1_000_000], "shape": "auto"},
        {"column": "town", "kind": "category", "pool_below": 0.08, "shape": "auto"},
        {"column": "region_code", "kind": "category", "unseen": "warn", "shape": "auto"},
        {"column": "score", "missing_flag": True, "shape": "auto"},
    ]
    reasons = {each.column: each.reason for each in draft.columns if not each.offered}
    assert "'pending' at row 8" in reasons["dirty"]
    assert reasons["twin"] == "it repeats 'x'"
    assert riskcast.check(book, draft.spec).passed


def test_dates_give_a_calendar_period_once_their_order_is_known():
    book = books.month_ends(TAPE).with_columns(next_due=pl.col("t").dt.offset_by("1mo").dt.month_end())
    for form in ("%Y%m", "%b-%Y", "01/%m/%Y"):
        draft = riskcast.suggest(written := book.with_columns(pl.col("t", "next_due").dt.strftime(form)), **MEANINGS)
        assert (draft.layout, draft.spec["period"], offered(draft)) == ("tape", "month", OWN)
        assert draft.ready
    assert draft.spec["data"]["date_order"] == "day_first"
    days = pl.format("{}/{}", pl.col("t").dt.month() % 2 + 1, pl.col("t").dt.strftime("%m/%Y"))
    draft = riskcast.suggest(written := book.with_columns(days.alias("t")), **MEANINGS)
    assert codes(draft.questions) == ["ambiguous_date"]
    with refused("invalid_spec", "date_order"):
        riskcast.fit(written, draft.spec)
    assert riskcast.check(written, riskcast.suggest(written, date_order="day_first", **MEANINGS).spec).passed


def test_a_dated_table_with_one_row_per_subject_gets_an_origin():
    book = books.month_ends(first_rows(SPANS)).rename({"t": "issued", "stop": "last_seen"})
    draft = riskcast.suggest(pd.DataFrame(book.with_columns(pl.col(pl.Date).cast(pl.String)).to_dicts()), **MEANINGS)
    assert roles(draft) == {"subject": "id", "end_time": "last_seen", "status": "status", "origin": "issued"}
    assert riskcast.check(book, draft.spec).data.subjects == 120


def test_the_user_can_correct_a_role():
    book = TAPE.with_columns(month=pl.col("t") * 2, loan_status=pl.lit("current"))
    draft = riskcast.suggest(book, time="Month", status="status", **MEANINGS)
    assert (roles(draft)["time"], draft.spec["period"]) == ("month", 2)
    with refused("missing_column", "Did you mean 'month'"):
        riskcast.suggest(book, time="mnth")
    with refused("not_a_date", "'grade'"):
        riskcast.suggest(book, time="grade")


WIDE = TAPE.pivot("t", index="id", values="x").rename(lambda name: name if name == "id" else f"paid_{name}")


@pytest.mark.parametrize(
    ("book", "code", "phrase"),
    [
        (WIDE.with_columns(default=pl.int_range(pl.len()) % 2), "wide_table", "wide, not long"),
        (books.visits(SPANS).drop("stop"), "no_time", "does not say when"),
        (first_rows(SPANS).drop("t", "stop"), "no_time", "`end_time`"),
        (TAPE.drop("status"), "no_status", "`status`"),
        (TAPE.select("x"), "no_subject", "`subject`"),
    ],
)
def test_a_table_that_lacks_a_role_gets_a_question_and_no_spec(book, code, phrase):
    draft = riskcast.suggest(book)
    assert (draft.spec, codes(draft.questions)) == (None, [code])
    assert phrase in draft.questions[0].detail


def test_bad_rows_give_a_warning_and_do_not_stop_the_draft():
    book = pl.concat([TAPE, TAPE[:3].with_columns(status=pl.lit("payoff"))])
    draft = riskcast.suggest(book, **MEANINGS)
    assert "conflicting_rows" in codes(draft.warnings)
    assert offered(draft) == OWN


def test_a_large_table_is_read_as_a_sample_of_whole_subjects(monkeypatch):
    monkeypatch.setattr(suggesting, "MOST_ROWS", TAPE.height // 2)
    draft = riskcast.suggest(TAPE.sort("t"), **MEANINGS)
    assert (draft.layout, draft.spec["period"], codes(draft.warnings)) == ("tape", 1, ["sampled"])
    assert draft.subject_share == pytest.approx(0.5, abs=0.01)
    assert 30 < sum(each.last_rows for each in draft.statuses) < 90


def test_a_draft_shows_its_question_first():
    draft = riskcast.suggest(TAPE, event="default")
    assert repr(draft).startswith(f"Suggestion: 1 question to answer\n  question 1: {draft.questions[0].detail}")
    assert "'default' = event" in repr(draft)


def test_a_ready_draft_shows_its_choices_and_covariates():
    draft = riskcast.suggest(TAPE, **MEANINGS)
    assert repr(draft).startswith("Suggestion: ready to fit")
    assert "covariates: time_since_origin, x, flag, grade" in repr(draft)
    assert "<td>data.time</td><td>t</td>" in draft._repr_html_()


def test_a_suggestion_with_no_choices_can_be_shown():
    assert "No column looks like ids" in repr(riskcast.suggest(TAPE.select("x")))
