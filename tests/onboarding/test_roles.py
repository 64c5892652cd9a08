"""The subject, and each status with its own time, are found from the values."""

import numpy as np
import polars as pl
import pytest

import riskcast
from riskcast.onboarding import suggesting
from tests import books
from tests.books import codes
from tests.onboarding.test_suggest import LAYOUTS, MEANINGS, TAPE, offered, roles

SIZE = 400


def illness_and_death():
    """A relapse ends one follow-up, and death or censoring ends both."""
    random = np.random.default_rng(0)
    relapse, death, last = (random.exponential(scale, SIZE).round() + 1 for scale in (900, 1500, 2000))
    end = np.minimum(np.minimum(death, relapse + random.exponential(600, SIZE).round() + 1), last)
    columns = {"pid": np.arange(SIZE), "size": random.normal(size=SIZE), "rtime": np.minimum(relapse, end)}
    return pl.DataFrame(columns | {"recur": (relapse < end) * 1, "dtime": end, "death": (end < last) * 1})


COHORT = illness_and_death()


def outcomes(book, draft, **tables):
    assert draft.ready, draft.questions
    report = riskcast.check(book, draft.spec, tables=tables)
    assert report.passed, report.problems
    return {each.cause: each.count for each in report.data.outcomes}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("names", [{}, {"rtime": "first", "recur": "mark", "dtime": "second"}])
@pytest.mark.parametrize(
    ("given", "pair"),
    [
        ({}, ("death", "dtime")),
        ({"status": "death"}, ("death", "dtime")),
        ({"end_time": "dtime"}, ("death", "dtime")),
        ({"status": "recur"}, ("recur", "rtime")),
        ({"end_time": "rtime"}, ("recur", "rtime")),
    ],
)
def test_each_status_gets_its_own_time_and_the_other_outcome_is_left_out(given, pair, names, order):
    book = COHORT[COHORT.columns[::order]].rename(names)
    draft = riskcast.suggest(book, event=1, active=0, **{role: names.get(it, it) for role, it in given.items()})
    assert (roles(draft)["status"], roles(draft)["end_time"]) == tuple(names.get(each, each) for each in pair)
    assert offered(draft) == ["size"]


@pytest.mark.parametrize("exit", ["death=1", "death=1@dtime"])
def test_two_statuses_as_causes_each_keep_their_own_time(exit):
    draft = riskcast.suggest(COHORT, event="recur=1", exits=exit, active=0)
    assert draft.spec["exits"] == [{"name": "death", "status": "death", "codes": ["1"], "time": "dtime"}]
    expected = {"recur": COHORT["recur"].sum(), "death": COHORT.filter(recur=0)["death"].sum()}
    assert outcomes(COHORT, draft) == expected


def test_times_that_nothing_tells_apart_are_asked_about():
    book = COHORT.select("dtime", "size", "death", "pid", "rtime").rename({"dtime": "a_time", "rtime": "b_time"})
    draft = riskcast.suggest(book.select(pl.exclude("b_time"), gap="size", b_time=pl.col("b_time").shuffle(0)))
    assert (draft.spec, codes(draft.questions)) == (None, ["no_time"])
    assert "'a_time', 'b_time'" in draft.questions[0].detail


DATED = books.month_ends(LAYOUTS["one_row"][0].rename({"entry": "t"})).rename({"t": "issue_d", "stop": "last_paid"})


@pytest.mark.parametrize("book", [*(book for book, _ in LAYOUTS.values()), DATED])
def test_naming_a_role_that_was_guessed_changes_nothing(book):
    draft = riskcast.suggest(book, **MEANINGS)
    for role, name in roles(draft).items():
        assert riskcast.suggest(book, **MEANINGS, **{role: name}).spec == draft.spec


@pytest.mark.parametrize("has_ids", [True, False])
def test_an_amount_is_never_the_subject(has_ids):
    random = np.random.default_rng(1)
    lent = random.integers(10, 130, SIZE) * 250
    book = pl.DataFrame({"lent": lent, "funded": lent, "fee": lent / 100}).with_columns(
        lost=COHORT["death"] * random.integers(5000, 9000, SIZE), time=COHORT["dtime"], default=COHORT["death"]
    )
    book = book.with_columns(band=pl.col("lost") > 0).sort("lent")
    if has_ids:
        book = book.with_columns(chk=random.choice(10**9, SIZE, replace=False) + 10**9)
    draft = riskcast.suggest(book, event=1, active=0)
    assert roles(draft) == {"end_time": "time", "status": "default"} | ({"subject": "chk"} if has_ids else {})
    assert outcomes(book, draft) == {"event": COHORT["death"].sum()}


def test_a_tape_with_no_ids_is_not_taken_for_one_row_each():
    draft = riskcast.suggest(TAPE.select("t", "status", "x"), **MEANINGS)
    assert (draft.spec, codes(draft.questions)) == (None, ["no_subject"])


def test_separate_follow_ups_under_one_id_are_not_taken_for_a_history():
    eyes = COHORT.select("size", id=pl.col("pid") // 2, time="dtime", status="death").with_row_index("rownames")
    assert codes(riskcast.suggest(eyes).questions) == ["no_subject"]
    draft = riskcast.suggest(eyes, subject="none", event=1, active=0)
    assert outcomes(eyes, draft) == {"event": COHORT["death"].sum()}


def test_rows_that_are_numbered_follow_ups_are_not_taken_for_a_tape():
    draft = riskcast.suggest(COHORT.select(id=pl.col("pid") // 4, enum=pl.col("pid") % 4 + 1, event="death"))
    assert (draft.spec, codes(draft.questions)) == (None, ["no_subject"])


def test_of_outcomes_with_no_telling_name_the_user_picks_one():
    book = COHORT.rename({"rtime": "t1", "recur": "d1", "dtime": "t2", "death": "d2"})
    assert codes(riskcast.suggest(book).questions) == ["no_time"]
    draft = riskcast.suggest(book, end_time="t2", event=1, active=0)
    assert (roles(draft)["status"], offered(draft)) == ("d2", ["size"])


def visits(times):
    """Visits at these times, or else only one at the end."""
    rows = COHORT.select("size", id="pid", end="dtime", dead="death").with_columns(day=times).explode("day")
    rows = rows.with_columns(pl.min_horizontal("day", "end").alias("day")).unique(maintain_order=True)
    return rows.with_columns(lab=pl.Series(np.random.default_rng(2).normal(size=rows.height)))


def test_rows_before_time_zero_are_no_time_at_risk():
    draft = riskcast.suggest(book := visits([-400, 0]), event=1, active=0)
    assert (draft.spec["data"]["entry"], offered(draft), draft.warnings) == ("origin", ["size", "lab"], [])
    periods = riskcast.check(book, draft.spec).data.person_periods
    assert periods == pytest.approx((COHORT["dtime"] / draft.spec["period"]).ceil().sum(), rel=0.1)


def test_outcomes_before_a_first_visit_are_kept_if_that_is_safe_and_else_named():
    book, everyone = visits([100, 400]), {"event": COHORT["death"].sum()}
    assert outcomes(book, riskcast.suggest(book.drop("lab"), event=1, active=0)) == everyone
    draft = riskcast.suggest(book, event=1, active=0)
    assert ("entry" in draft.spec["data"], codes(draft.warnings)) == (False, ["doubtful_entry"])
    draft = riskcast.suggest(book, event=1, active=0, entry="origin")
    assert (outcomes(book, draft), offered(draft)) == (everyone, ["size"])


def test_delayed_entry_is_not_moved_back_to_time_zero():
    book = COHORT.select("size", "pid", "death", entry=(pl.col("dtime") / 2).floor(), stop="dtime")
    draft = riskcast.suggest(book, event=1, active=0)
    assert (roles(draft)["time"], "entry" in draft.spec["data"], draft.warnings) == ("entry", False, [])


def test_a_large_sorted_table_with_no_ids_is_sampled_throughout(monkeypatch):
    monkeypatch.setattr(suggesting, "MOST_ROWS", 500)
    book = pl.concat([COHORT.select("size", "dtime", "death")] * 10).sort("death", descending=True)
    assert {each.code for each in riskcast.suggest(book, subject="none").statuses} == {"0", "1"}
