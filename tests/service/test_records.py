"""Scores of stored subjects, and decision records."""

import io
import re
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import orjson
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sqlalchemy import func, select, text, update

from riskcast_service.access import authentication
from riskcast_service.datasets import store as datasets
from riskcast_service.orm.base import now
from riskcast_service.orm.records import Record, RecordedRequest
from riskcast_service.records import store
from riskcast_service.records.entries import Entry
from tests import api
from tests.api import assert_problem, bearer, make_key
from tests.console.test_pages import page_text, submit_form
from tests.data.test_joins import BOOK, LOANS
from tests.methods.joint import test_series as joint
from tests.service.test_live_series import ECONOMY, HEADER, SPEC, SUBJECTS, fit_with_joins, upload_series

ENDS = BOOK.group_by("id", maintain_order=True).last()
OPEN, CLOSED = (ENDS.filter(status=status)["id"].to_list() for status in ("current", "default"))
RECORDING, SCORE = "/v1/models/m/recording", "/v1/models/m/score"
# Scaled to add up to 1, these change again if they are scaled twice.
WEIGHTS = 0.2, 0.3, 0.4995


def futures(values):
    series = ([{"name": "rate", "values": [each]}] for each in values)
    return [
        {"name": f"s{weight}", "weight": weight, "series": own} for weight, own in zip(WEIGHTS, series, strict=True)
    ]


def start_recording(client):
    client.ok("PUT", RECORDING, json={"enabled": True, "keep_days": 30})


def records(client, **filters):
    return client.ok("GET", "/v1/records", params=filters | {"limit": 500})["items"]


def replay(client, id):
    return client.ok("POST", f"/v1/records/{id}/replay")


def test_stored_subjects_are_scored_as_a_batch_scores_them(client, monkeypatch):
    fit_with_joins(client)
    job = client.ok("POST", "/v1/models/m/batches", json={"maturity": "due"})
    while client.work():
        pass
    batch = pl.read_parquet(io.BytesIO(client.get(client.job(job)["result"]["download"]).content))
    ids = [OPEN[7], OPEN[2], OPEN[30], OPEN[2]]
    client.ok("POST", SCORE, json={"ids": ids})
    with monkeypatch.context() as patch:
        patch.setattr(datasets, "read_rows", None)
        answer = client.ok("POST", SCORE, json={"ids": ids, "maturity": "due"})
    assert [each["id"] for each in answer["subjects"]] == ids
    assert (answer["dataset"], answer["dataset_version"], answer["joined"]) == ("book", 1, job["joined"])
    for subject in answer["subjects"]:
        due = batch.filter(id=subject["id"])["event_probability"]
        assert_allclose(subject["event_probability"]["estimate"], due, rtol=1e-12)

    early = BOOK.filter(pl.col("status") == "default", pl.col("t") > 6).row(0, named=True)["id"]
    assert client.ok("POST", SCORE, json={"ids": [early], "landmark": 4})["subjects"][0]["landmark"] == 4
    for body, *problem in [
        ({"ids": [OPEN[0], "nobody"]}, 404, "subject_not_found", "'nobody'"),
        ({"ids": [OPEN[0], CLOSED[0]]}, 422, "subject_closed", repr(CLOSED[0])),
        ({"ids": [CLOSED[0]]}, 422, "subject_closed"),
        ({"ids": [OPEN[0]], "subjects": SUBJECTS}, 422, "invalid_request"),
        ({"dataset": "book", "subjects": SUBJECTS}, 422, "invalid_request"),
    ]:
        assert_problem(client.post(SCORE, json=body), *problem)

    monkeypatch.setattr(authentication, "TTL_SECONDS", 0)
    for scope, status in {"score": 200, "records": 403}.items():
        key = bearer(make_key(client, scope, scope))
        assert client.post(SCORE, json={"ids": ids}, headers=key).status_code == status


def test_a_record_replays_exactly_after_refits_uploads_and_pruning(client):
    fit_with_joins(client)
    assert "record" not in client.score(subjects=SUBJECTS).json()["subjects"][0]
    start_recording(client)
    upload_series(client, HEADER + b"16,B,5.9,up")
    upload_series(client, HEADER + b"17,B,oops,up")
    client.upload(BOOK.drop("flag", "grade").with_columns(pl.col("x") + 0.1))
    others = [{"id": at, "history": [{"t": 9, "x": at / 7, "flag": 0, "grade": "A"}]} for at in range(9)]
    bodies = [
        {"subjects": SUBJECTS + others, "include": ["bands", "reasons", "exits"], "scenarios": futures([5, 6, 7])},
        {"ids": OPEN[:3], "horizons": [2]},
    ]
    answers = [client.ok("POST", SCORE, json=body, headers={"x-request-id": "twice"}) for body in bodies]

    upload_series(client, ECONOMY.with_columns(pl.col("rate") + 0.3), "replace")
    client.upload(LOANS.with_columns(flag=1 - pl.col("flag")), "loans")
    client.upload(BOOK.filter(id=OPEN[0]).drop("flag", "grade").with_columns(x=2.0), mode="upsert")
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
    assert client.refit(SPEC)["result"]["live"]
    for name in ("book", "loans", "macro"):
        client.ok("POST", f"/v1/datasets/{name}/prune", json={"keep": 1})

    found = records(client, request_id="twice")
    given = [answer | {"subjects": [each]} for answer in reversed(answers) for each in answer["subjects"]]
    assert [each["answer"] for each in found] == given
    for record in (found[0], found[3], found[-1]):
        assert replay(client, record["id"]).items() >= {"identical": True, "largest_difference": 0}.items()
    (listed,) = records(client, subject="a")
    assert listed["request"]["subjects"] == SUBJECTS
    stored = client.ok("GET", f"/v1/records/{found[0]['id']}")
    assert [len(each["rows"]) for each in stored["stored_rows"]] == [len(BOOK.filter(id=OPEN[0])), 1]
    again, now_given = (client.ok("POST", SCORE, json=body)["subjects"][0] for body in (stored["request"], bodies[1]))
    assert_allclose(again["survival"]["estimate"], given[0]["subjects"][0]["survival"]["estimate"], rtol=1e-12)
    assert now_given["survival"] != again["survival"]

    with client.worker.sessions.begin() as session:
        erased = store.delete_subjects(session, subjects=["3", "4.0", OPEN[1], "nobody"], models=["m"])
        assert erased == {"3": 1, "4.0": 1, OPEN[1]: 2}
        changed = listed["answer"]["subjects"][0]
        changed["survival"]["lower"][1] += 0.25
        session.execute(
            update(Record).filter_by(subject_key=store.subject_key("a")).values(answer=orjson.dumps(changed))
        )
    assert [replay(client, found[at]["id"])["identical"] for at in (0, 2, -2, -1)] == [True] * 4
    assert (
        replay(client, listed["id"]).items() >= {"identical": False, "largest_difference": pytest.approx(0.25)}.items()
    )
    assert_problem(client.get(f"/v1/records/{found[1]['id']}"), 404, "record_not_found")


def test_records_are_written_before_the_answer_and_kept_for_their_time(fitted):
    assert fitted.ok("GET", RECORDING) == {"enabled": False, "keep_days": None}
    assert_problem(fitted.put(RECORDING, json={"enabled": True}), 422, "invalid_request", "keep_days")
    start_recording(fitted)
    odd = "\x00" + "x" * 9000
    subjects = [{"id": id, "history": [{"ID": f"loan {id}", "t": 0, "x": 1, "grade": "A"}]} for id in (*range(11), odd)]
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda each: fitted.score(subjects=[each]).json()["subjects"][0], subjects))
    assert {each["id"] for each in records(fitted, model="m")} == {each["record"] for each in answers}
    assert [each["subject"] for name in ("7", "loan 8", odd) for each in records(fitted, subject=name)] == [7, 8, odd]

    with fitted.worker.sessions.begin() as session:
        session.execute(text("ALTER TABLE records RENAME TO elsewhere"))
    assert fitted.score().is_server_error
    with fitted.worker.sessions.begin() as session:
        session.execute(text("ALTER TABLE elsewhere RENAME TO records"))

    fitted.upload(api.BOOK.with_columns(id="other " + pl.col("id")), "other")
    fitted.ok("POST", SCORE, json={"ids": ["other s0"], "dataset": "other", "landmark": 3})
    assert fitted.ok("POST", "/v1/datasets/other/erasures", json={"ids": ["other s0"]})["records"] == 1

    assert fitted.refit(promote=False)["result"]["snapshot"] == 2
    fitted.upload()
    held = fitted.ok("POST", SCORE, json={"ids": [api.BOOK["id"][0]], "landmark": 3, "snapshot": 2})["subjects"][0]
    assert_problem(fitted.delete("/v1/models/m/snapshots/2"), 409, "in_use", "recorded")
    assert_problem(fitted.delete("/v1/datasets/book/versions/2"), 409, "in_use", "Decision records")
    assert_problem(fitted.delete("/v1/models/m?with_snapshots=true"), 409, "in_use", "13 decision records")
    assert fitted.ok("PUT", RECORDING, json={"enabled": False}) == {"enabled": False, "keep_days": 30}
    assert "record" not in fitted.score().json()["subjects"][0]

    def sweep():
        with fitted.worker.sessions.begin() as session:
            store.delete_expired(session)
            return session.scalar(select(func.count()).select_from(Record))

    with fitted.worker.sessions.begin() as session:
        old = update(RecordedRequest).filter_by(id=held["record"].split("-")[0])
        session.execute(old.values(created_at=now() - timedelta(days=29)))
    assert sweep() == 13
    shorter = {"enabled": False, "keep_days": 28}
    assert_problem(fitted.put(RECORDING, json=shorter), 409, "in_use", "1 record")
    fitted.ok("PUT", f"{RECORDING}?delete_older=true", json=shorter)
    assert sweep() == 12
    fitted.ok("DELETE", "/v1/models/m/snapshots/2")
    fitted.ok("DELETE", "/v1/datasets/book/versions/2")
    fitted.ok("DELETE", "/v1/models/m?with_snapshots=true&with_records=true")
    assert records(fitted) == []
    assert fitted.ok("GET", "/v1/audit?action=recording_changed")["total"] == 3


def test_a_score_that_an_erasure_overtakes_is_made_again_from_the_rows_that_remain(fitted, monkeypatch):
    start_recording(fitted)
    first, second, third = api.BOOK.filter(pl.col("t") > 3)["id"].unique(maintain_order=True)[:3]
    erased, of_request = [], Entry.of_request

    def erase_meanwhile(*given):
        if erased:
            fitted.ok("POST", "/v1/datasets/book/erasures", json={"ids": [erased.pop()]})
        return of_request(*given)

    monkeypatch.setattr(Entry, "of_request", erase_meanwhile)
    erased.append(first)
    assert_problem(fitted.post(SCORE, json={"ids": [first, third], "landmark": 3}), 404, "subject_not_found")
    erased.append(second)
    (answer,) = fitted.ok("POST", SCORE, json={"ids": [third], "landmark": 3})["subjects"]
    assert [each["id"] for each in records(fitted)] == [answer["record"]]


@pytest.mark.slow
def test_a_joint_models_record_replays_exactly(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/joint.db") as client:
        client.upload(joint.LOANS)
        client.upload(joint.MACRO, "macro")
        client.refit(spec := joint.spec(joined=True) | {"dataset": "book"})
        start_recording(client)
        ids = joint.LOANS.filter(pl.col("opened") == 2, pl.col("stop") > 4)["id"].to_list()[:4]
        body = {"ids": ids, "landmark": 3, "include": ["bands"], "scenarios": futures([1, 2, 3])}
        answer = client.ok("POST", SCORE, json=body)
        client.upload(joint.MACRO.with_columns(pl.col("rate") * 1.2), "macro", mode="append")
        client.ok("PUT", "/v1/models/m/promotion", json={"rule": "always"})
        client.refit(spec, seed=1)
        assert client.ok("POST", SCORE, json=body)["subjects"][0]["survival"] != answer["subjects"][0]["survival"]
        assert [replay(client, each["record"])["identical"] for each in answer["subjects"]] == [True] * 4


@pytest.mark.slow
def test_pool_processes_and_the_console_record_too(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/console.db") as client:
        fit_with_joins(client)
        assert "not recorded" in page_text(client.get("/console/models/m/records"))
        submit_form(client, "/console/models/m/recording", enabled="true", keep_days="7")
        many = client.ok("POST", SCORE, json={"ids": OPEN[:3] * 70})["subjects"]
        assert replay(client, many[-1]["record"])["identical"]

        scenarios = "\n".join(f"s{weight}, {weight}, rate, 6" for weight in WEIGHTS)
        pages = [
            client.get("/console/models/m/subject", params={"id": CLOSED[0], "scenarios": scenarios}),
            submit_form(client, "/console/models/m/subject", rows="id;t;x;flag;grade\n<b>;16;0,5;1;B"),
        ]
        upload_series(client, HEADER + b"16,B,5.9,up")
        for page in pages:
            path = re.search('/console/records/[^"]+', page.text)[0]
            assert "The replay is identical" in page_text(replayed := submit_form(client, path))
            assert "<b>" not in replayed.text
        listing = page_text(client.get("/console/models/m/records", params={"subject": OPEN[0], "request_id": ""}))
        assert all(each in listing for each in ("kept for 7 days", "70 records", "Next"))
        sent = client.score(subjects=SUBJECTS).json()["subjects"][0]["record"]
        assert "flag" in page_text(client.get(f"/console/records/{sent}"))
