"""`riskcast serve` as real processes."""

import socket
import subprocess
from functools import partial

import psutil
import pytest

from riskcast import examples
from tests import api, books
from tests.api import alive, until

pytestmark = pytest.mark.slow


def runner_of(process):
    return until(lambda: [child for child in psutil.Process(process.pid).children() if alive(child)])[0]


def test_refits_run_in_a_supervised_child_and_survive_a_restart(database_url, capfd):
    with api.in_process("serve", RISKCAST_DATABASE_URL=database_url) as (client, process, _):
        first = runner_of(process)
        first.suspend()
        client.upload()
        job = client.queue()
        assert client.job(job)["state"] == "queued"
        first.kill()
        assert client.wait(job)["state"] == "succeeded"
        before, second = client.score().json(), runner_of(process)
        process.kill()
        until(lambda: not alive(second))
    with api.in_process("serve", RISKCAST_DATABASE_URL=database_url, RISKCAST_KEEP_ALIVE_SECONDS="1") as (client, _, _):
        assert client.score().json() == before
        with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60) as idle:
            idle.sendall(b"GET /health/live HTTP/1.1\r\nHost: localhost\r\n\r\n")
            until(lambda: not idle.recv(4096))
    assert capfd.readouterr().err.count('"no_api_key"') == 2


@pytest.mark.parametrize(("host", "phrase"), [("127.0.0.1", "Choose another --port"), ("0.0.0.0", "RISKCAST_API_KEY")])
def test_a_busy_port_or_an_open_address_without_a_key_is_refused(host, phrase, tmp_path, monkeypatch):
    monkeypatch.setenv("RISKCAST_DATABASE_URL", f"sqlite:///{tmp_path}/unused.db")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        command = [*api.COMMAND, "serve", "--host", host, "--port", str(busy.getsockname()[1])]
        result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert result.returncode == 1
    assert phrase in result.stderr
    assert "Traceback" not in result.stderr


def test_a_running_job_outlives_any_number_of_clean_stops_and_a_killed_runner(tmp_path):
    environment = {"RISKCAST_DATABASE_URL": f"sqlite:///{tmp_path}/jobs.db"}
    long_fit = examples.loan_spec() | {"horizon": 36, "options": {"shared_steps": "none", "shock": "none"}}
    job = None
    for attempt in (1, 2, 3):
        # The lease outlasts the test, so only a job that was handed back can start again.
        with api.in_process("serve", **environment, RISKCAST_JOB_LEASE_SECONDS="9000") as (client, _, _):
            if job is None:
                client.upload(books.parquet(examples.synthetic_loans(20_000)), "synthetic_loans")
                job = client.queue(long_fit)
            until(partial(has_begun, client, job, attempt))
    with api.in_process("serve", **environment, RISKCAST_JOB_LEASE_SECONDS="3") as (client, process, _):
        until(partial(has_begun, client, job, 4))
        runner_of(process).kill()
        done = client.wait(job)
        assert (done["state"], done["attempt"]) == ("succeeded", 5)
        assert client.ok("GET", "/v1/models/m/snapshots")["total"] == 1


def has_begun(client, job, attempt):
    return client.job(job)["attempt"] == attempt
