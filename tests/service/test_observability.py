"""Logs, metrics and readiness."""

import json
from contextlib import closing
from functools import partial
from http.client import HTTPConnection

import polars as pl
import psutil
import pytest
import structlog

from riskcast_service.logs import configure_logs
from riskcast_service.scoring import service
from riskcast_workers.maintenance import Maintenance
from tests import api, books
from tests.api import BOOK, assert_problem, bearer, until

SCORES = ("riskcast_requests_total", "POST", "/v1/models/{name}/score")


@pytest.mark.slow
def test_logs_are_json_with_request_ids_and_hold_no_value_or_key(tmp_path):
    settings = {"DATABASE_URL": f"sqlite:///{tmp_path}/log.db", "API_KEY": "SECRET-key", "LOG_LEVEL": "DEBUG"}
    environment = {f"RISKCAST_{name}": value for name, value in settings.items()}
    with (tmp_path / "log").open("w") as log, api.in_process("serve", stderr=log, **environment) as (client, _, _):
        client.headers.update(bearer("SECRET-key"))
        client.upload()
        job = client.refit()
        client.post("/v1/models/m/score", json=api.REQUEST, headers={"x-request-id": "decision-17"})
        client.upload(BOOK.with_columns(x=pl.lit("SECRET-value")))
        assert "SECRET-value" in client.refit()["error"]["detail"]
        assert "SECRET-level" in client.score(subjects=books.one({"t": 0, "x": 1, "grade": "SECRET-level"})).text
        client.get("/v1/SECRET-path?key=SECRET-query", headers=bearer("SECRET-wrong") | {"x-request-id": "SECRET id"})
        form = {"content-type": "multipart/form-data; boundary=x"}
        client.post("/v1/datasets/book/versions", content=b"--x\r\nSECRET-bytes\r\n", headers=form)
    text = (tmp_path / "log").read_text()
    assert "SECRET" not in text
    lines = [json.loads(line) for line in text.splitlines()]
    (scored,) = (line for line in lines if line.get("request_id") == "decision-17")
    assert scored.items() >= {"route": SCORES[2], "status": 200, "actor": "environment key", "level": "info"}.items()
    assert [line["event"] for line in lines if line.get("job") == job["id"]] == ["job_started", "job_ended"]


def test_an_unexpected_error_is_logged_without_its_message(fitted, monkeypatch, capsys):
    def score(self, model, request, blocking):
        raise ValueError(request.subjects[0].history) from KeyError(request)

    monkeypatch.setattr(service.ScoringService, "score", score)
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)
    monkeypatch.setattr("logging.captureWarnings", lambda _: None)
    configure_logs("info")
    structlog.configure(cache_logger_on_first_use=False)
    try:
        response = fitted.score(subjects=books.one({"t": 0, "x": 0.123456, "grade": "A"}))
    finally:
        structlog.reset_defaults()
    assert_problem(response, 500, "internal_error")
    text = capsys.readouterr().err
    fault = next(line for line in map(json.loads, text.splitlines()) if line["event"] == "fault")
    assert [each["type"] for each in fault["exception"]] == ["ValueError", "KeyError"]
    assert "test_observability.py" in fault["exception"][0]["frames"][-1]
    assert (fault["request_id"], "0.123456" in text) == (response.headers["x-request-id"], False)


def connection_to(server, port):
    """One that this process has accepted, if it won any of a burst."""
    burst = [HTTPConnection("127.0.0.1", port, timeout=60) for _ in range(20)]
    for connection in burst:
        connection.connect()
    for connection in burst:
        connection.request("GET", "/health/live")
        connection.getresponse().read()
    accepted = {each.raddr for each in server.net_connections()}
    won = next((each for each in burst if each.sock.getsockname() in accepted), None)
    for connection in set(burst) - {won}:
        connection.close()
    return won


def status_of_score(connection, name):
    connection.request(
        "POST", f"/v1/models/{name}/score", json.dumps(api.REQUEST), {"content-type": "application/json"}
    )
    response = connection.getresponse()
    response.read()
    return response.status


@pytest.mark.slow
def test_several_api_processes_count_and_exit_as_one_server(tmp_path):
    url = f"sqlite:///{tmp_path}/metrics.db"
    with api.in_process("serve", "--processes", "2", RISKCAST_DATABASE_URL=url) as (client, process, _):
        client.upload()
        client.refit()
        servers = [
            child for child in psutil.Process(process.pid).children() if "spawn_main" in " ".join(child.cmdline())
        ]
        assert len(servers) == 2
        for server in servers:
            with closing(until(partial(connection_to, server, client.base_url.port))) as connection:
                assert [status_of_score(connection, name) for name in ("m", "m", "absent")] == [200, 200, 404]
        until(lambda: api.metrics(client).get((*SCORES, "404")) == 2)
        found = api.metrics(client)
        process.kill()
        until(lambda: not any(map(api.alive, servers)))
    assert (found[*SCORES, "200"], found["riskcast_request_seconds_count", *SCORES[1:]]) == (4, 6)
    assert found["riskcast_jobs", "succeeded"] == found["riskcast_live_snapshot", "m"] == 1
    assert found["riskcast_runners", "worker"] == found["riskcast_database_up",] == 1


def test_readiness_reports_missing_runners(fitted):
    def faults():
        answer = fitted.ok("GET", "/health/ready")
        assert answer["status"] == ("degraded" if answer["faults"] else "ok")
        return answer["faults"]

    assert faults() == ["no_worker"]
    fitted.queue()
    assert api.metrics(fitted)["riskcast_oldest_queued_job_seconds",] > 0
    fitted.ok("PUT", "/v1/models/m/schedule", json={"cron": "0 0 1 1 *"})
    assert faults() == ["no_worker", "no_scheduler"]
    maintenance = Maintenance(fitted.worker, "worker", "scheduler")
    maintenance.tick()
    assert faults() == []
    maintenance.stop()
    assert faults() == ["no_worker", "no_scheduler"]
