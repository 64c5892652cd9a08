"""The suggested spec and the dry run, over HTTP and from the command line."""

import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path

import polars as pl
import pytest

import riskcast
from riskcast.onboarding import suggesting
from riskcast.terms import learning
from riskcast_service.checks import service
from riskcast_service.checks.schemas import CheckAnswer, SuggestionAnswer
from riskcast_service.cli.app import main
from tests import books
from tests.api import BOOK, SPEC, assert_problem
from tests.onboarding.test_answers import OPEN_ENDED, RULES, TWO_COLUMNS, cards

SUGGESTED, CHECKS = "/v1/datasets/book/suggested-spec", "/v1/datasets/book/checks"
MEANINGS = {"event": "default", "exits": "payoff", "active": "current"}


def as_answer(result):
    return json.loads(json.dumps(asdict(result))) | {"dataset": "book", "dataset_version": 1}


def codes(findings):
    return [each["code"] for each in findings]


def test_a_draft_is_confirmed_checked_saved_and_fitted(client):
    client.upload()
    draft = client.ok("GET", SUGGESTED)
    assert_problem(client.put("/v1/models/m", json=draft["spec"]), 422, "invalid_request", "`event`")
    problems = client.ok("POST", CHECKS, json={"spec": draft["spec"]})["problems"]
    assert {each["field"] for each in problems} == {"event", "unassigned_codes"}

    found = client.ok("GET", SUGGESTED, params=MEANINGS)
    expected = as_answer(riskcast.suggest(BOOK, **MEANINGS))
    assert found == expected | {"spec": expected["spec"] | {"dataset": "book"}}
    report = client.ok("POST", CHECKS, json={"spec": found["spec"]})
    assert report == as_answer(riskcast.check(BOOK, found["spec"]))
    assert (found.keys(), report.keys()) == (
        SuggestionAnswer.__dataclass_fields__.keys(),
        CheckAnswer.__dataclass_fields__.keys(),
    )
    assert client.ok("GET", "/v1/models")["total"] == 0
    assert client.refit(found["spec"])["error"] is None
    assert client.ok("GET", "/v1/models/m/snapshots/1")["diagnostics"]["data"] == report["data"]

    client.upload(BOOK.with_columns(x=pl.lit("pending")))
    assert client.ok("POST", CHECKS, json={"spec": SPEC, "dataset_version": 1})["passed"]
    report = client.ok("POST", CHECKS, json={"spec": SPEC | {"dataset": "other"}})
    assert codes(report["problems"]) == ["invalid_spec", "not_a_number"]
    both = client.ok(
        "GET", SUGGESTED, params={"event": ["default", "payoff"], "active": "current", "dataset_version": 1}
    )
    assert both["spec"]["event"]["codes"] == ["default", "payoff"]
    assert_problem(client.get(SUGGESTED, params={"evnt": "default"}), 422, "invalid_request", "event")
    assert_problem(client.get(SUGGESTED, params={"time": "when"}), 422, "missing_column")
    assert_problem(client.get(SUGGESTED, params={"dataset_version": 9}), 404, "dataset_version_not_found")


def test_a_check_samples_a_large_dataset_by_subject(client, monkeypatch):
    client.upload(BOOK.filter(pl.col("t") < 4))
    client.upload(BOOK.filter(pl.col("t") >= 4), mode="append")
    client.upload(BOOK.group_by("id").agg(first_x=pl.first("x")), "loans")
    join = {"dataset": "loans", "subject": "id", "columns": ["first_x"]}
    spec = books.spec("x", "first_x") | {"joins": [join]}
    whole = client.ok("POST", CHECKS, json={"spec": spec})
    assert (whole["passed"], whole["subject_share"], whole["data"]["subjects"]) == (True, 1, 200)
    absent = client.ok("POST", CHECKS, json={"spec": spec | {"joins": [join | {"dataset": "absent"}]}})
    assert codes(absent["problems"]) == ["missing_table"]

    periods = whole["data"]["person_periods"]
    for limit, size in (("MAX_ROWS", BOOK.height / 2), ("MAX_TERM_CELLS", 6 * periods)):
        with monkeypatch.context() as patch:
            patch.setattr(service, limit, size)
            part = client.ok("POST", CHECKS, json={"spec": spec})
            assert (part["passed"], part["subject_share"], codes(part["warnings"])[0]) == (True, 0.5, "sampled")
            assert 70 < part["data"]["subjects"] < 130
            assert (part["data"]["gaps"], part["data"]["blanks"]) == (0, [])
            # The sample is within this limit, but the dataset is not.
            patch.setattr(learning, "MOST_PERSON_PERIODS", 0.75 * periods)
            assert codes(client.ok("POST", CHECKS, json={"spec": spec})["problems"]) == ["too_large"]
    monkeypatch.setattr(suggesting, "MOST_ROWS", BOOK.height / 2)
    found = client.ok("GET", SUGGESTED, params=MEANINGS)
    assert (found["ready"], found["subject_share"], codes(found["warnings"])) == (True, 0.5, ["sampled"])


def test_scores_are_answered_during_a_check(fitted, monkeypatch):
    begun, scored, check_frame = threading.Event(), threading.Event(), service.check_frame

    def held(*arguments, **options):
        begun.set()
        assert scored.wait(60)
        return check_frame(*arguments, **options)

    monkeypatch.setattr(service, "check_frame", held)
    with ThreadPoolExecutor(1) as pool:
        report = pool.submit(fitted.ok, "POST", CHECKS, json={"spec": SPEC})
        assert begun.wait(60)
        assert fitted.score().status_code == 200
        scored.set()
        assert report.result()["passed"]


@pytest.fixture
def run_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    BOOK.rename({"flag": "[bold]\x1b[2J"}).write_csv("book.csv")

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["riskcast", *words])
        with pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr().out
        assert "\x1b" not in printed
        return ended.value.code, printed

    return run


def test_init_and_check_need_no_server(run_command):
    code, printed = run_command("init", "book.csv")
    assert code == 0
    assert "Wrote a draft" in printed
    code, printed = run_command("check", "book.csv", "--spec", "spec.json")
    assert (code, printed.count("Problem:")) == (1, 2)

    confirm = ["init", "book.csv", "--event", "default", "--exit", "payoff", "--active", "current"]
    assert run_command(*confirm)[0] == 0
    assert json.loads(Path("spec.json").read_text()) == riskcast.suggest("book.csv", **MEANINGS).spec
    code, printed = run_command("check", "book.csv", "--spec", "spec.json")
    assert code == 0
    assert f"{BOOK.filter(status='default').height} default" in printed
    assert "--force" in run_command(*confirm)[0]
    assert run_command(*confirm, "--force")[0] == 0

    BOOK.select("x", "grade").write_csv("bare.csv")
    assert run_command("init", "bare.csv", "--out", "bare.json")[0] == 1
    assert not Path("bare.json").exists()


def test_check_takes_joined_tables(run_command):
    pl.DataFrame({"month": range(20), "rate": [1, 2] * 10}).write_csv("rates.csv")
    spec = books.spec("rate") | {"joins": [{"dataset": "macro", "time": "month", "columns": ["rate"]}]}
    Path("spec.json").write_text(json.dumps(spec))
    assert run_command("check", "book.csv", "--spec", "spec.json")[0] == 1
    assert run_command("check", "book.csv", "--spec", "spec.json", "--table", "macro=rates.csv")[0] == 0


def test_init_prompts_for_each_status_on_a_terminal(run_command, monkeypatch):
    asked, replies = [], iter(["yes", "active", "event", "exit"])
    monkeypatch.setattr("riskcast_service.cli.drafts._is_interactive", lambda: True)
    monkeypatch.setattr("typer.prompt", lambda question: asked.append(question) or next(replies))
    assert run_command("init", "book.csv")[0] == 0
    assert [question.split("'")[1] for question in asked] == ["current", "current", "default", "payoff"]
    assert json.loads(Path("spec.json").read_text()) == riskcast.suggest("book.csv", **MEANINGS).spec


def test_init_prompts_for_the_as_of_date_and_joins_a_table(run_command, monkeypatch):
    OPEN_ENDED.drop("grade").write_csv("open.csv")
    OPEN_ENDED.select("id", "grade").write_csv("grades.csv")
    flags = [
        "init",
        "open.csv",
        "--table",
        "grades=grades.csv",
        "--event",
        "default",
        "--exit",
        "payoff",
        "--active",
        "current",
    ]
    assert "--as-of" in run_command(*flags)[1]
    monkeypatch.setattr("riskcast_service.cli.drafts._is_interactive", lambda: True)
    monkeypatch.setattr("typer.prompt", lambda *_, **__: "latest")
    assert run_command(*flags)[0] == 0
    spec = json.loads(Path("spec.json").read_text())
    assert (spec["data"]["as_of"], spec["joins"][0]["columns"]) == ("latest", ["grade"])
    assert run_command("check", "open.csv", "--spec", "spec.json", "--table", "grades=grades.csv")[0] == 0


def test_init_prompts_for_a_wide_tables_order_and_then_its_statuses(run_command, monkeypatch):
    cards().write_csv("cards.csv")
    replies = iter(["newest_first", "active", "event"])
    monkeypatch.setattr("riskcast_service.cli.drafts._is_interactive", lambda: True)
    monkeypatch.setattr("typer.prompt", lambda *_, **__: next(replies))
    assert run_command("init", "cards.csv")[0] == 0
    expected = riskcast.suggest("cards.csv", event=1, active=0, wide_order="newest_first")
    assert json.loads(Path("spec.json").read_text()) == expected.spec


def test_the_route_takes_rules_and_other_datasets(client):
    book, grades = TWO_COLUMNS.drop("grade"), TWO_COLUMNS.select("id", "grade").unique("id", maintain_order=True)
    client.upload(book)
    client.upload(grades, "grades")
    answers = RULES | {"active": "XX", "cure_after": 2}
    found = client.ok("GET", SUGGESTED, params=answers | {"tables": "grades"})
    assert found["spec"] == riskcast.suggest(book, tables={"grades": grades}, **answers).spec | {"dataset": "book"}
    assert client.ok("POST", CHECKS, json={"spec": found["spec"]})["passed"]
    assert client.get(SUGGESTED, params={"tables": "absent"}).status_code == 404
