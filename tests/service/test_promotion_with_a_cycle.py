"""A refit may bring news of the credit cycle, but may not lose the cycle or its outcomes."""

import numpy as np
import polars as pl
import pytest

from benchmarks import shocked_books
from tests.service.test_promotion import failed

pytestmark = pytest.mark.slow

SPEC = shocked_books.SPEC | {"dataset": "book"}
MONTH, STATUS = pl.col("month"), pl.col("status")


def tape(*stretches):
    """Each stretch is a number of months, and the factor by which the hazard of default is multiplied in them."""
    months, factors = zip(*stretches, strict=True)
    return shocked_books.tape_under(np.log(np.repeat(factors, months)), 5000, np.random.default_rng(0))


CRISIS, CALM_AFTER_CRISIS, STEADY = tape((25, 1), (6, 5)), tape((13, 1), (6, 8), (30, 1)), tape((31, 1))


def refit_after(client, book, month, upload, spec=SPEC):
    """The decision on `upload`, where the live snapshot has the book up to the month."""
    client.upload(book.filter(MONTH.le(month)))
    assert client.refit(SPEC)["result"]["live"]
    client.upload(upload)
    return client.refit(spec)["result"]["decision"]


def risk(client, snapshot, month):
    subjects = [{"id": "a", "history": [{"month": month, "score": 0, "strain": 0}]}]
    return client.score(subjects=subjects, snapshot=snapshot).json()["subjects"][0]["event_probability"]["estimate"][-1]


def test_a_refit_after_a_crisis_goes_live_with_higher_risk(client):
    decision = refit_after(client, CRISIS, 24, CRISIS)
    assert (decision["reason"], failed(decision)) == ("checks_passed", {})
    assert risk(client, 2, 30) > 2 * risk(client, 1, 24)


@pytest.mark.parametrize("month", [18, 21])
def test_a_refit_after_a_long_calm_that_follows_a_crisis_goes_live_with_lower_risk(client, month):
    decision = refit_after(client, CALM_AFTER_CRISIS, month, CALM_AFTER_CRISIS)
    assert (decision["reason"], failed(decision)) == ("checks_passed", {})
    assert risk(client, 2, 48) < risk(client, 1, month)


@pytest.mark.parametrize(
    ("upload", "spec", "why"),
    [
        (STEADY, SPEC | {"options": {"shock": "none"}}, "its spec asks for none"),
        (STEADY.filter(MONTH > 25), SPEC | {"horizon": 2}, "its history is too short"),
    ],
    ids=["switched off", "history cut"],
)
def test_a_refit_that_lost_its_cycle_is_held_back(client, upload, spec, why):
    decision = refit_after(client, STEADY, 24, upload, spec)
    assert not decision["promoted"]
    assert why in failed(decision)["cycle"]


def recoded(since, codes):
    return STEADY.with_columns(status=pl.when(MONTH.ge(since)).then(STATUS.replace(codes)).otherwise(STATUS))


@pytest.mark.parametrize(
    ("upload", "check", "phrase"),
    [
        (recoded(16, {"default": "open"}), "outcomes", "The rate of 'default' is"),
        (recoded(0, {"payoff": "open"}), "outcomes", "'payoff' is 0%"),
        (recoded(25, {"default": "open"}), "outcomes", "the count of 'default' is 0 where"),
        (recoded(25, {"default": "open"}).filter(MONTH <= 25), "outcomes", "the count of 'default' is 0 where"),
        (recoded(25, {"payoff": "default"}), "outcomes", "the count of 'payoff' is 0 where"),
        (recoded(0, {"default": "payoff", "payoff": "default"}), "scores", "moves by"),
        (STEADY.with_columns(pl.col("strain") * 100), "scores", "moves by"),
    ],
    ids=[
        "late defaults lost",
        "payoffs lost",
        "new defaults lost",
        "one new month of defaults lost",
        "new payoffs taken as defaults",
        "codes swapped",
        "other units",
    ],
)
def test_a_corrupted_upload_is_not_taken_for_a_move_of_the_cycle(client, upload, check, phrase):
    decision = refit_after(client, STEADY, 24, upload)
    assert not decision["promoted"]
    assert phrase in failed(decision)[check]


def test_a_year_of_new_rows_in_other_units_is_held_back(client):
    upload = STEADY.with_columns(pl.col("strain") * pl.when(MONTH > 18).then(100).otherwise(1))
    assert "moves by" in failed(refit_after(client, STEADY, 18, upload))["scores"]
