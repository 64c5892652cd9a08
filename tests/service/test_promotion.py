"""Which refits go live."""

import polars as pl
import pytest

from benchmarks import shocked_books
from riskcast_workers.tasks import refit
from tests.api import assert_problem

pytestmark = pytest.mark.slow

TAPE = shocked_books.tape(5000, 24, 0, 0, 0)
SPEC = shocked_books.SPEC | {"dataset": "book", "options": {"shock": "none"}}
LAST_MONTH = TAPE.filter(pl.col("month") < 24)
SHUFFLED = TAPE.with_columns(pl.col("status").shuffle(seed=0).over("month"))
RULE = "/v1/models/m/promotion"


@pytest.fixture
def live(client):
    client.upload(LAST_MONTH)
    assert client.refit(SPEC)["result"]["decision"]["reason"] == "first_snapshot"
    return client


def failed(decision):
    return {check["name"]: check["detail"] for check in decision["checks"] if not check["passed"]}


def test_a_refit_that_passes_its_checks_goes_live(live):
    live.upload(TAPE)
    decision = live.refit(SPEC)["result"]["decision"]
    assert (decision["reason"], decision["compared_with"], len(decision["checks"]), failed(decision)) == (
        "checks_passed",
        1,
        6,
        {},
    )
    assert live.ok("GET", "/v1/models/m/snapshots/2")["decision"] == decision
    assert live.ok("GET", "/v1/models/m/live").items() >= {"snapshot": 2, "reason": "checks_passed"}.items()


@pytest.mark.parametrize(
    ("upload", "check", "phrase"),
    [
        (SHUFFLED, "discrimination", "the refit's AUC is 0."),
        (TAPE.filter(pl.col("id") % 10 == 0), "data", "of the live snapshot's"),
        (TAPE.filter((pl.col("status") != "default") | (pl.col("month") < 16)), "outcomes", "'default' is"),
        (TAPE.with_columns(pl.col("status").replace("payoff", "open")), "outcomes", "'payoff' is 0%"),
        (TAPE.filter(pl.col("month") <= 20), "data", "end at 20"),
        (TAPE.with_columns(pl.col("strain") * 100), "scores", "moves by"),
        (TAPE.with_columns(pl.col("status").replace({"default": "payoff", "payoff": "default"})), "scores", "moves by"),
    ],
    ids=[
        "outcomes shuffled",
        "nine tenths missing",
        "late defaults lost",
        "payoffs recoded",
        "an old file",
        "other units",
        "codes swapped",
    ],
)
def test_a_refit_on_a_corrupted_upload_does_not_go_live_and_says_why(live, upload, check, phrase):
    live.upload(upload)
    result = live.refit(SPEC)["result"]
    assert (result["snapshot"], result["live"], result["decision"]["reason"]) == (2, False, "checks_failed")
    assert phrase in failed(result["decision"])[check]
    assert live.ok("GET", "/v1/models/m/live")["snapshot"] == 1


def test_the_rule_and_its_thresholds_can_be_set(live):
    def reason(**rule):
        assert live.ok("PUT", RULE, json=rule) == live.ok("GET", RULE)
        result = live.refit(SPEC)["result"]
        return result["live"], result["decision"]["reason"]

    assert live.ok("GET", RULE)["rule"] == "guarded"
    live.upload(TAPE.filter(pl.col("id") % 3 == 0))
    assert [reason(rule="manual"), reason(), reason(least_data_share=0.2)] == [
        (False, "manual"),
        (False, "checks_failed"),
        (True, "checks_passed"),
    ]
    live.upload(SHUFFLED)
    assert reason(rule="always") == (True, "always")
    assert not live.refit(SPEC, promote=False)["result"]["live"]
    assert live.ok("GET", "/v1/audit?action=promotion_rule_changed")["total"] == 4
    assert_problem(live.put(RULE, json={"rule": "never"}), 422, "invalid_request", "guarded")


def test_a_change_of_spec_is_compared_where_it_can_be(live):
    live.upload(TAPE.with_columns(extra=pl.col("id") % 2))
    wider = SPEC | {"covariates": [*SPEC["covariates"], {"column": "extra"}], "horizon": 3}
    assert live.refit(wider)["result"]["live"]
    assert live.refit(SPEC)["result"]["live"]
    assert "mean something else" in failed(live.refit(SPEC | {"period": 2})["result"]["decision"])["scores"]


def test_the_live_snapshot_is_scored_on_its_own_columns(live):
    live.upload(LAST_MONTH.with_columns(copy="strain"))
    checks = live.refit(SPEC | {"covariates": [{"column": "score"}, {"column": "copy"}]})["result"]["decision"][
        "checks"
    ]
    assert "moves by 0%" in next(each["detail"] for each in checks if each["name"] == "scores")


def test_a_rollback_during_a_refit_is_not_undone(live, monkeypatch):
    live.refit(SPEC)
    check = refit._check

    def roll_back(*arguments):
        live.ok("PUT", "/v1/models/m/live", json={"snapshot": 1})
        return check(*arguments)

    monkeypatch.setattr(refit, "_check", roll_back)
    result = live.refit(SPEC)["result"]
    assert (result["decision"]["reason"], result["warnings"][0]["code"]) == ("live_changed", "held_back")
    assert live.ok("GET", "/v1/models/m/live")["snapshot"] == 1
