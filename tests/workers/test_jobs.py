"""The jobs table, with the test playing the runner."""

from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import polars as pl
import pytest

from riskcast_service.jobs import leases
from riskcast_workers import attempt as attempts
from riskcast_workers.attempt import attempt
from riskcast_workers.runner import Runner
from tests import books
from tests.api import BOOK, LEASE, SPEC, assert_problem, until

EXPIRED = timedelta(seconds=-1)


def claim(client, lease=LEASE):
    with client.sessions.begin() as session:
        leases.sweep(session)
        return leases.claim(session, lease=lease)


def snapshots(client):
    return client.ok("GET", "/v1/models/m/snapshots")["total"]


def test_a_job_fits_the_spec_and_data_as_they_were_when_it_was_accepted(client):
    client.upload()
    job = client.queue()
    assert (job["state"], job["progress"], job["result"], job["error"]) == ("queued", 0, None, None)
    client.upload(BOOK.head(3))
    client.ok("PUT", "/v1/models/m", json=SPEC | {"horizon": 1})
    assert Runner(client.sessions, LEASE).run_next()
    assert not Runner(client.sessions, LEASE).run_next()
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
    with ThreadPoolExecutor(3) as pool:
        claimed = [job for job in pool.map(lambda _: claim(client), range(12)) if job]
        assert sorted(job.id for job in claimed) == sorted(job["id"] for job in jobs)
        list(pool.map(lambda job: attempt(client.sessions, job, LEASE), claimed))
    results = sorted((client.job(job)["result"]["snapshot"], client.job(job)["result"]["live"]) for job in jobs)
    assert results == [(1, True), *((version, False) for version in range(2, 7))]


def test_a_runner_that_wakes_after_losing_its_lease_leaves_no_trace(client):
    client.upload()
    job = client.queue()
    stalled, successor = claim(client, EXPIRED), claim(client)
    attempt(client.sessions, stalled, LEASE)
    assert (client.job(job)["state"], snapshots(client)) == ("running", 0)
    attempt(client.sessions, successor, LEASE)
    done = client.job(job)
    assert (done["attempt"], done["result"]["snapshot"], snapshots(client)) == (2, 1, 1)


def test_a_job_that_keeps_losing_its_runner_fails_after_three_attempts(client):
    client.upload()
    job = client.queue()
    assert [claim(client, EXPIRED).attempt for _ in range(3)] == [1, 2, 3]
    assert claim(client) is None
    assert client.job(job)["error"]["code"] == "runner_lost"


def test_a_running_job_reports_progress_renews_its_lease_and_stops_when_cancelled(client, monkeypatch):
    client.upload()
    job, stopped = client.queue(), []

    def task(sessions, claimed, progress):
        progress(0.4, "fitting")
        until(lambda: client.job(job)["progress"] == 0.4)
        assert claim(client) is None
        client.ok("POST", f"/v1/jobs/{job['id']}/cancel")
        with pytest.raises(leases.LeaseLostError):
            until(lambda: progress(0.5, "fitting"))
        stopped.append(True)
        raise leases.LeaseLostError

    monkeypatch.setitem(attempts.TASKS, "refit", task)
    attempt(client.sessions, claim(client, EXPIRED), LEASE)
    assert (stopped, client.job(job)["state"]) == ([True], "cancelled")


def test_a_job_cancelled_at_the_last_moment_yields_no_snapshot(client):
    client.upload()
    job, claimed = client.queue(), claim(client)
    assert_problem(client.delete(f"/v1/jobs/{job['id']}"), 409, "in_use", "cancel")
    assert client.ok("POST", f"/v1/jobs/{job['id']}/cancel")["state"] == "cancelled"
    attempt(client.sessions, claimed, LEASE)
    assert (client.job(job)["state"], snapshots(client)) == ("cancelled", 0)
    client.ok("DELETE", f"/v1/jobs/{job['id']}")
    assert_problem(client.get(f"/v1/jobs/{job['id']}"), 404, "job_not_found")
    assert_problem(client.post(f"/v1/jobs/{client.refit()['id']}/cancel"), 409, "job_finished")
