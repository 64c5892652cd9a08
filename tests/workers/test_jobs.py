"""The jobs table, with the test playing the runner."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta

import polars as pl
import pytest
from sqlalchemy import event
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session

from riskcast_service.jobs import leases
from riskcast_workers import attempt as attempts
from riskcast_workers import heartbeat
from riskcast_workers.tasks import TASKS
from tests import books
from tests.api import BOOK, SPEC, assert_problem, until

LEASE, EXPIRED = timedelta(seconds=30), timedelta(seconds=-1)


def claim(client, lease=LEASE):
    with client.worker.transaction() as session:
        leases.requeue_expired(session)
        return leases.claim(session, runner="test", lease=lease)


def attempt(client, job, on_stuck=lambda: None):
    attempts.run_attempt(client.worker, job, on_stuck)


def snapshots(client):
    return client.ok("GET", "/v1/models/m/snapshots")["total"]


def test_a_job_fits_the_spec_and_data_as_they_were_when_it_was_accepted(client):
    client.upload()
    job = client.queue()
    assert (job["state"], job["progress"], job["result"], job["error"]) == ("queued", 0, None, None)
    client.upload(BOOK.head(3))
    client.ok("PUT", "/v1/models/m", json=SPEC | {"horizon": 1})
    assert client.work()
    assert not client.work()
    done = client.job(job)
    assert (done["state"], done["progress"], done["result"]["live"]) == ("succeeded", 1, True)
    assert client.score().json()["horizons"] == [1, 2, 3]
    assert client.ok("GET", "/v1/jobs?state=succeeded&model=m")["items"] == [done]
    assert client.ok("GET", "/v1/jobs?model=other")["total"] == client.ok("GET", "/v1/jobs?state=failed")["total"] == 0


def test_a_fit_that_does_not_converge_fails_and_leaves_the_live_snapshot(fitted):
    fitted.upload(BOOK.with_columns(leak=pl.col("status").last().over("id") == "default"))
    job = fitted.refit(books.spec("leak", options={"penalty": "none"}) | {"dataset": "book"})
    assert (job["state"], job["result"], job["error"]["code"]) == ("failed", None, "not_converged")
    assert "'leak'" in job["error"]["detail"]
    assert (snapshots(fitted), fitted.score().json()["snapshot"]) == (1, 1)


def test_a_spec_that_names_no_column_of_the_data_fails_with_a_hint(fitted):
    fitted.upload(BOOK.rename(lambda name: f"my_{name}"))
    assert "no column 'id'. It has 'my_id', 'my_t'" in fitted.refit()["error"]["detail"]


def test_an_unexpected_fault_fails_the_job_and_rolls_back_what_it_wrote(client, monkeypatch):
    def succeed(*arguments, **fields):
        raise KeyError("secret")

    client.upload()
    monkeypatch.setattr(leases, "succeed", succeed)
    error = client.refit()["error"]
    assert error["code"] == "internal_error"
    assert "secret" not in error["detail"]
    assert snapshots(client) == 0


def test_runners_at_once_each_take_a_different_job(client):
    client.upload()
    jobs = [client.queue() for _ in range(6)]
    client.ok("PUT", "/v1/models/m/promotion", json={"rule": "manual"})
    with ThreadPoolExecutor(3) as pool:
        claimed = [job for job in pool.map(lambda _: claim(client), range(12)) if job]
        assert sorted(job.id for job in claimed) == sorted(job["id"] for job in jobs)
        list(pool.map(lambda job: attempt(client, job), claimed))
    results = sorted((client.job(job)["result"]["snapshot"], client.job(job)["result"]["live"]) for job in jobs)
    assert results == [(1, True), *((version, False) for version in range(2, 7))]


def test_a_runner_that_has_lost_its_lease_stores_nothing(client):
    client.upload()
    job = client.queue()
    stalled, successor = claim(client, EXPIRED), claim(client)
    attempt(client, stalled)
    assert (client.job(job)["state"], snapshots(client)) == ("running", 0)
    attempt(client, successor)
    done = client.job(job)
    assert (done["attempt"], done["result"]["snapshot"], snapshots(client)) == (2, 1, 1)


def test_a_job_that_keeps_losing_its_runner_fails_after_three_attempts(client):
    client.upload()
    job = client.queue()
    assert [claim(client, EXPIRED).attempt for _ in range(3)] == [1, 2, 3]
    assert claim(client) is None
    assert client.job(job)["error"]["code"] == "runner_lost"


def test_the_heartbeat_keeps_a_job_running_until_it_is_cancelled(client, monkeypatch):
    client.upload()
    job, stopped = client.queue(), []

    def task(context, claimed, executor, progress):
        progress(0.4, "fitting")
        until(lambda: client.job(job)["progress"] == 0.4)
        assert claim(client) is None
        client.ok("POST", f"/v1/jobs/{job['id']}/cancel")
        with pytest.raises(leases.LeaseLostError):
            until(lambda: progress(0.5, "fitting"))
        stopped.append(True)
        raise leases.LeaseLostError

    monkeypatch.setitem(TASKS, "refit", replace(TASKS["refit"], run=task))
    attempt(client, claim(client, EXPIRED))
    assert (stopped, client.job(job)["state"]) == ([True], "cancelled")


def test_a_job_cancelled_at_the_last_moment_yields_no_snapshot(client):
    client.upload()
    job, claimed = client.queue(), claim(client)
    assert_problem(client.delete(f"/v1/jobs/{job['id']}"), 409, "in_use", "cancel")
    assert client.ok("POST", f"/v1/jobs/{job['id']}/cancel")["state"] == "cancelled"
    attempt(client, claimed)
    assert (client.job(job)["state"], snapshots(client)) == ("cancelled", 0)
    client.ok("DELETE", f"/v1/jobs/{job['id']}")
    assert_problem(client.get(f"/v1/jobs/{job['id']}"), 404, "job_not_found")
    assert_problem(client.post(f"/v1/jobs/{client.refit()['id']}/cancel"), 409, "job_finished")


@pytest.mark.parametrize("reports", [True, False])
def test_a_job_past_its_time_limit_fails_and_is_stopped_even_if_it_reports_nothing(fitted, monkeypatch, reports):
    stuck = threading.Event()

    def task(context, claimed, executor, progress):
        until(lambda: progress(0.1, "fitting") if reports else stuck.is_set())
        return lambda session: {}

    monkeypatch.setitem(TASKS, "refit", replace(TASKS["refit"], run=task))
    monkeypatch.setattr(heartbeat, "GRACE_SECONDS", 60 if reports else 0.1)
    job = fitted.queue(time_limit_seconds=1)
    attempt(fitted, claim(fitted), stuck.set)
    assert (fitted.job(job)["error"]["code"], stuck.is_set()) == ("time_limit", not reports)
    assert (snapshots(fitted), fitted.score().json()["snapshot"]) == (1, 1)


@pytest.mark.parametrize("committed", [False, True])
def test_an_outage_at_the_last_commit_neither_loses_nor_doubles_the_snapshot(client, committed):
    client.upload()
    job, outages = client.queue(), []

    def once(session):
        if "actor" in session.info and not outages:
            outages.append(True)
            raise OperationalError("COMMIT", None, OSError("connection lost"))

    moment = "after_commit" if committed else "before_commit"
    event.listen(Session, moment, once)
    try:
        attempt(client, claim(client))
    finally:
        event.remove(Session, moment, once)
    done = client.job(job)
    assert (outages, done["state"], done["attempt"], snapshots(client)) == ([True], "succeeded", 1, 1)
