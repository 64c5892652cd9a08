"""`riskcast serve` as real processes."""

import socket
import subprocess

import psutil
import pytest

from tests import api
from tests.api import until


def runner_of(process):
    return until(lambda: [child for child in psutil.Process(process.pid).children() if alive(child)])[0]


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_refits_run_in_a_supervised_child_and_survive_a_restart(database_url):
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
    with api.in_process("serve", RISKCAST_DATABASE_URL=database_url) as (client, _, _):
        assert client.score().json() == before


@pytest.mark.parametrize(("host", "phrase"), [("127.0.0.1", "Choose another --port"), ("0.0.0.0", "RISKCAST_API_KEY")])
def test_a_busy_port_or_an_open_address_without_a_key_is_refused(host, phrase, tmp_path, monkeypatch):
    monkeypatch.setenv("RISKCAST_DATABASE_URL", f"sqlite:///{tmp_path}/unused.db")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        command = [*api.COMMAND, "serve", "--host", host, "--port", str(busy.getsockname()[1])]
        result = subprocess.run(command, capture_output=True, text=True, timeout=90)
    assert result.returncode == 1
    assert phrase in result.stderr
    assert "Traceback" not in result.stderr
