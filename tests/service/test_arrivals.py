"""What an upload says of the models that use it, and what then goes live."""

import threading

import polars as pl
import pytest
from sqlalchemy import Engine, event, select

from benchmarks import shocked_books
from riskcast_service.arrivals import dry_run, review, store
from riskcast_service.erasure import service as erasure
from riskcast_service.orm.webhooks import WebhookEvent
from tests import api
from tests.service.test_promotion import failed

MONTH = pl.col("month")
TAPE = shocked_books.tape(1200, 18, 0, 0, 0).select(
    "id", "month", "status", "score", balance=(pl.col("strain") / 10 + 9).exp().round(), kind=pl.col("id") % 2
)
RATES = pl.DataFrame({"month": range(16), "rate": [4 + at % 5 / 10 for at in range(16)]})
SPEC = shocked_books.SPEC | {
    "dataset": "book",
    "horizon": 1,
    "options": {"shock": "none"},
    "covariates": [
        {"column": "score"},
        {"column": "balance", "transform": "log"},
        {"column": "kind", "kind": "category"},
        {"column": "rate"},
    ],
    "joins": [{"dataset": "rates", "time": "month", "columns": ["rate"]}],
}


def month(number, **cells):
    return TAPE.filter(month=number).with_columns(**cells)


def start(client):
    client.upload(RATES, "rates")
    assert client.upload(TAPE.filter(MONTH <= 14)).json()["models"] == []
    assert client.refit(SPEC)["result"]["live"]


def report(client, frame, name="book", **fields):
    response = client.upload(frame, name, **{"mode": "append"} | fields)
    assert response.status_code == 201, response.text
    (found,) = response.json()["models"]
    return found


def summary(found):
    codes = [each.get("code", each.get("kind")) for part in ("problems", "alarms", "warnings") for each in found[part]]
    return found["verdict"], *codes


@pytest.mark.slow
def test_an_upload_says_what_its_models_will_make_of_it(client, monkeypatch):
    start(client)
    once = {"base_version": 1, "headers": {"Idempotency-Key": "a"}}
    cents = report(client, month(15, balance=pl.col("balance") * 100), **once)
    assert (cents["model"], cents["role"], summary(cents)) == ("m", "main", ("alarm", "changed_units"))
    assert report(client, month(15, balance=pl.col("balance") * 100), **once) == cents
    assert client.ok("GET", "/v1/datasets/book/versions/2")["models"] == [cents]
    assert "Check its units" in client.get("/console/datasets/book").text

    first = pl.int_range(pl.len()) == 0
    assert summary(report(client, month(15, kind=pl.when(first).then(7).otherwise("kind")), base_version=1)) == (
        "ok",
        "new_levels",
    )
    sold = month(15, status=pl.when(first).then(pl.lit("sold")).otherwise("status"))
    assert summary(report(client, sold, base_version=1)) == ("refit_fails", "unknown_status")
    correction = month(13, balance=5.0).filter(status="open").head(1)
    conflict = report(client, correction, base_version=1)
    assert summary(conflict) == ("refit_fails", "conflicting_rows")
    assert '"upsert"' in conflict["problems"][0]["detail"]
    assert summary(report(client, correction, mode="upsert")) == ("ok",)

    typo = report(client, pl.DataFrame({"month": [16], "rate": [41]}), "rates")
    assert (typo["role"], summary(typo)) == ("joined", ("alarm", "series_jump", "series_passed_over"))
    with client.worker.sessions.begin() as session:
        events = session.scalars(select(WebhookEvent.data).filter_by(type="data.alarm")).all()
        store.forget_quotes(session, dataset="book")
    assert sorted((each["dataset"], each["dataset_version"], each["codes"][0]) for each in events) == [
        ("book", 2, "changed_units"),
        ("book", 4, "unknown_status"),
        ("book", 5, "conflicting_rows"),
        ("rates", 2, "series_jump"),
    ]
    (kept,) = client.ok("GET", "/v1/datasets/book/versions/5")["models"]
    assert summary(kept) == summary(conflict)
    assert "(subject" in conflict["problems"][0]["detail"]
    assert "(subject" not in kept["problems"][0]["detail"]

    monkeypatch.setattr(dry_run, "refit_problems", lambda *_: 1 / 0)
    assert summary(report(client, month(15))) == ("not_checked", "not_checked")
    client.ok("DELETE", "/v1/models/m?with_snapshots=true")
    assert client.ok("GET", "/v1/datasets/book/versions/2")["models"] == []


def test_a_report_that_is_saved_during_an_erasure_quotes_no_subject(client, monkeypatch):
    client.upload()
    client.ok("PUT", "/v1/models/m", json=api.SPEC)
    first, redacted, saving = api.BOOK[0], threading.Event(), threading.Event()
    run, record = review.dry_run, erasure.record

    def review_while_erasing(*arguments):
        found = run(*arguments)
        eraser.start()
        assert redacted.wait(30)
        return found

    def record_late(*arguments, **detail):
        redacted.set()
        assert saving.wait(30)
        record(*arguments, **detail)

    def note_saving(connection, cursor, statement, *_):
        if redacted.is_set() and statement.startswith(("UPDATE models", "INSERT INTO upload_reports")):
            saving.set()

    body = {"json": {"ids": first["id"].to_list()}}
    eraser = threading.Thread(target=client.post, args=["/v1/datasets/book/erasures"], kwargs=body)
    monkeypatch.setattr(review, "dry_run", review_while_erasing)
    monkeypatch.setattr(erasure, "record", record_late)
    event.listen(Engine, "before_cursor_execute", note_saving)
    try:
        quoted = repr(first["id"][0])
        assert quoted in report(client, first.with_columns(x=7.0))["problems"][0]["detail"]
        eraser.join()
    finally:
        event.remove(Engine, "before_cursor_execute", note_saving)
    (kept,) = client.ok("GET", "/v1/datasets/book/versions/2")["models"]
    assert quoted not in kept["problems"][0]["detail"]


@pytest.mark.parametrize("setting", ["max_reviewed_cells", "max_review_seconds"])
def test_past_a_limit_an_upload_says_that_it_was_not_checked(tmp_path, setting):
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", **{setting: 0}) as client:
        client.upload()
        client.ok("PUT", "/v1/models/m", json=api.SPEC)
        found = report(client, api.BOOK)
    assert found["verdict"] == "not_checked"
    assert setting.upper() in found["warnings"][0]["detail"]


@pytest.mark.slow
def test_with_no_calendar_new_subjects_in_other_units_are_held_back(fitted):
    others = api.BOOK.with_columns(id="new " + pl.col("id"), x=pl.col("x") * 1000)
    assert summary(report(fitted, others)) == ("alarm", "changed_units")
    assert "'x' is about" in failed(fitted.refit()["result"]["decision"])["arrivals"]


@pytest.mark.slow
def test_a_bad_month_is_held_back_until_it_is_corrected_or_promoted(client):
    def refit():
        result = client.refit(SPEC)["result"]
        codes = [each["code"] for each in result["warnings"] if each["code"] in ("held_back", "data_alarm")]
        return result, (result["live"], *codes)

    start(client)
    client.upload(month(15).filter(pl.col("id") % 4 > 1), mode="append")
    assert summary(report(client, month(16))) == ("alarm", "missing_subjects")
    result, outcome = refit()
    assert outcome == (False, "held_back", "data_alarm")
    assert "failed the check `arrivals`" in result["warnings"][0]["detail"]
    (entry,) = client.ok("GET", "/v1/audit?action=refit_held_back")["items"]
    assert entry["detail"].items() >= {"snapshot": 2, "reason": "checks_failed", "checks": ["arrivals"]}.items()

    assert summary(report(client, month(15))) == ("ok",)
    assert refit()[1] == (True,)

    # A sale of a third of the book is real, and is accepted once.
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
    client.upload(month(17).filter(pl.col("id") % 3 > 0), mode="append")
    assert refit()[1] == (True, "data_alarm")
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "guarded"})
    assert summary(report(client, month(18).filter(pl.col("id") % 3 > 0))) == ("ok",)
    result, outcome = refit()
    assert outcome == (True,)
    assert [(each["period"], each["accepted"]) for each in result["decision"]["alarms"]] == [(17, True)]
    assert client.ok("GET", "/v1/audit?action=refit_held_back")["total"] == 1
