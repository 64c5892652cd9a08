"""Tables in the shapes that lenders and trials publish."""

import numpy as np
import polars as pl

import riskcast
from tests.books import codes
from tests.onboarding.test_leaks import leaks, reasons
from tests.onboarding.test_suggest import roles

SIZE = 1500
MEANINGS = {"event": "default", "exits": "paid", "active": "open"}


def extract():
    """Loans that were issued over 60 months, as they stood in month 72."""
    random = np.random.default_rng(0)
    issued, default = random.integers(0, 60, SIZE), np.ceil(random.exponential(200, SIZE))
    paid = np.minimum(np.ceil(random.exponential(60, SIZE)), 36)
    age = np.minimum(np.minimum(default, paid), 72 - issued).astype(int)
    status = np.select([default == age, paid == age], ["default", "paid"], "open")
    dates = {"issued": issued, "last_paid": issued + age}
    book = {name: (np.datetime64("2012-01") + each).astype("datetime64[D]") for name, each in dates.items()}
    owed = np.where(status == "open", random.uniform(100, 9000, SIZE), 0)
    return pl.DataFrame(
        book | {"status": status, "owed": owed, "recent": (issued > 55) * 1, "start": issued, "age": age}
    )


BOOK = extract()


def test_a_balance_that_only_open_loans_have_is_a_leak_and_a_vintage_is_not():
    book = BOOK.drop("start", "age")
    draft = riskcast.suggest(book, **MEANINGS)
    assert "only for subjects that are still open" in reasons(draft, offered=False)["owed"]
    assert set(leaks(book, draft.spec, "owed", "recent")) == {"owed"}


def test_a_borrower_with_several_loans_is_not_the_subject_and_a_second_key_is_no_covariate():
    random = np.random.default_rng(1)
    book = BOOK.drop("start", "age").with_columns(
        ListingKey=pl.format("K{}", pl.int_range(pl.len())),
        ListingNumber=7 * random.permutation(SIZE) + 3,
        MemberKey=random.integers(0, 3 * SIZE, SIZE),
    )
    draft = riskcast.suggest(book, **MEANINGS)
    assert (draft.layout, roles(draft)["subject"]) == ("one_row", "ListingKey")
    assert reasons(draft, offered=False)["ListingNumber"] == "it is an id or a row number"


def test_a_count_of_months_that_all_share_is_the_calendar_and_the_age_is_not():
    tape = BOOK.head(300).with_row_index("id").with_columns(age_months=pl.int_ranges(pl.col("age") + 1))
    tape = tape.explode("age_months", empty_as_null=False).select(
        "id",
        "age_months",
        t=pl.col("start") + pl.col("age_months"),
        status=pl.when(pl.col("age_months") == pl.col("age")).then("status").otherwise(pl.lit("open")),
    )
    data = riskcast.suggest(tape, **MEANINGS).spec["data"]
    assert (data["time"], data["clock"]) == ("t", "calendar")
    assert "clock" not in riskcast.suggest(tape.drop("t"), **MEANINGS).spec["data"]


def test_another_outcomes_time_is_found_by_the_last_contact_though_it_may_follow_the_event():
    random = np.random.default_rng(2)
    last, relapse, graft = (random.exponential(scale, 600) for scale in (900, 500, 300))
    times = {"relapsed": relapse, "grafted": graft, "crtime": np.where(graft < 300, graft / 1000, np.inf)}
    times = {name: pl.Series(np.where(each < last, each, np.nan), nan_to_null=True) for name, each in times.items()}
    trial = pl.DataFrame({"id": np.arange(600), "futime": last, "weight": random.normal(80, 10, 600)} | times)
    draft = riskcast.suggest(trial, event="@relapsed", end_time="futime")
    assert all("another outcome's time" in reasons(draft, offered=False)[name] for name in ("grafted", "crtime"))
    assert "weight" in reasons(draft, offered=True)


def test_an_outcome_with_no_time_gets_advice_that_keeps_its_subjects():
    spec = riskcast.suggest(BOOK.drop("start", "age"), **MEANINGS).spec
    for status, phrase in (("paid", "list its codes as active"), ("default", "Keep these subjects")):
        book = BOOK.with_columns(pl.when(pl.col("status") != status).then("last_paid"))
        problems = riskcast.check(book, spec).problems
        assert codes(problems)[0] == "blank_time"
        assert phrase in problems[0].detail
