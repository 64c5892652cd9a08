"""Queues and budgets refuse what is past them, and work is dropped when its client goes."""

import json
import socket
import threading
import tracemalloc
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from http.client import HTTPResponse
from urllib.error import HTTPError

import httpx
import psutil
import pytest

from riskcast_service import server
from riskcast_service.checks import service as checks
from riskcast_service.console import login_sessions
from riskcast_service.console.authorization import COOKIE
from riskcast_service.process_pool import pool
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES
from riskcast_service.scoring.service import ScoringService
from tests import api
from tests.api import REQUEST, SPEC, assert_problem, bearer, until

JSON, FORM = "application/json", "multipart/form-data; boundary=x"
SCORE, UPLOAD = "/v1/models/m/score", "/v1/datasets/other/versions"
LARGE = 2 * LARGE_BODY_BYTES


def begin(client, path, body=b"", length=None, kind=JSON, method="POST", **headers):
    """An open connection that has sent `body`, which may be less than the `length` that it declared."""
    headers = {"host": "localhost", "content-type": kind, "content-length": length or len(body), **headers}
    head = "".join(f"{name}: {value}\r\n" for name, value in (dict(client.headers) | headers).items())
    line = socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60)
    line.sendall(f"{method} {path} HTTP/1.1\r\n{head}\r\n".encode() + body)
    return line


def answer(line):
    with line, HTTPResponse(line) as response:
        response.begin()
        return httpx.Response(response.status, headers=response.getheaders(), content=response.read())


def shed(client):
    return {key[1]: count for key, count in api.metrics(client).items() if key[0] == "riskcast_shed_requests_total"}


def assert_overloaded(response, setting):
    assert_problem(response, 429, "overloaded", f"RISKCAST_{setting}")
    assert int(response.headers["retry-after"]) > 0


def test_bodies_past_a_budget_are_refused_unread_and_small_ones_still_pass(tmp_path):
    limits = {"max_queued_bytes": LARGE - 1, "max_uploads": 2, "max_queued_upload_bytes": LARGE + 1}
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", api_key="key", **limits) as client, ExitStack() as lines:
        state, stranger = client.app.state, api.Client(client.base_url)
        for path, kind in ((SCORE, JSON), (UPLOAD, FORM)):
            assert_problem(answer(begin(stranger, path, length=LARGE, kind=kind)), 401, "unauthorized")
        assert answer(begin(stranger, "/console/sign-in", length=LARGE, kind=FORM)).status_code == 413
        stranger.close()
        client.headers.update(bearer("key"))
        client.get("/console/sign-in")
        client.post(
            "/console/sign-in", data={"key": "key", "form_token": login_sessions.form_token(client.cookies[COOKIE])}
        )
        cookie = f"{COOKIE}={client.cookies[COOKIE]}"

        # Alone, it may exceed the budget.
        lines.enter_context(begin(client, SCORE, length=LARGE))
        until(lambda: state.body_budget.held == LARGE)
        assert_overloaded(answer(begin(client, SCORE, length=LARGE)), "MAX_QUEUED_BYTES")
        chunked = client.put("/v1/models/m", content=iter([b" " * LARGE]), headers={"content-type": JSON})
        assert_overloaded(chunked, "MAX_QUEUED_BYTES")
        page = answer(begin(client, "/console/models/m/subject", length=LARGE, kind=FORM, cookie=cookie))
        assert (page.status_code, "retry-after" in page.headers, "MAX_QUEUED_BYTES" in page.text) == (429, True, True)
        # urllib asks for the connection to be closed, and reads nothing until it has sent all.
        request = urllib.request.Request(
            str(client.base_url.join(SCORE)), b" " * 2**25, {"content-type": JSON} | bearer("key")
        )
        with pytest.raises(HTTPError, match="429") as refusal:
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
        refusal.value.close()
        assert client.upload().is_success
        assert client.put(
            "/v1/models/m", content=iter([json.dumps(SPEC).encode()]), headers={"content-type": JSON}
        ).is_success

        lines.enter_context(begin(client, UPLOAD, length=LARGE, kind=FORM))
        until(lambda: state.uploads.places.held == 1)
        assert_overloaded(answer(begin(client, UPLOAD, length=LARGE, kind=FORM)), "MAX_QUEUED_UPLOAD_BYTES")
        lines.enter_context(begin(client, "/console/datasets", length=9, kind=FORM, cookie=cookie))
        until(lambda: state.uploads.places.held == 2)
        assert_overloaded(client.upload(), "MAX_UPLOADS")
        assert answer(begin(client, "/console/datasets", length=9, kind=FORM, cookie=cookie)).status_code == 429

        lines.close()
        counts = {"max_queued_bytes": 4, "max_queued_upload_bytes": 1, "max_uploads": 2, "client_gone": 3}
        until(lambda: shed(client) == counts)
        assert (state.body_budget.held, state.uploads.places.held) == (0, 0)


def test_a_sender_that_stalls_or_trickles_loses_its_place(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", max_stall_seconds=0.2) as client:
        stalled = begin(client, UPLOAD, b"--x", LARGE, FORM), begin(client, "/v1/models/m", b"{", LARGE, method="PUT")
        for line in stalled:
            assert_problem(answer(line), 408, "body_stalled", "RISKCAST_MAX_STALL_SECONDS")

        def trickle_until_dropped():
            with suppress(OSError):
                line.send(b" ")
            return shed(client) == {"max_stall_seconds": 3}

        with begin(client, SCORE, length=LARGE) as line:
            until(trickle_until_dropped, 20)
        assert (client.app.state.body_budget.held, client.app.state.uploads.places.held) == (0, 0)


@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="needs Linux")
def test_a_reader_that_stalls_is_disconnected():
    with server.listen("127.0.0.1", 0, has_key=False) as listener:
        server._drop_stalled_readers(listener, 0.1)
        with socket.create_connection(listener.getsockname()), listener.accept()[0] as line:
            line.settimeout(30)
            with pytest.raises(TimeoutError, match="Connection timed out"):
                line.sendall(bytes(2**26))


def test_heavy_work_in_threads_is_bounded_and_waits_only_while_its_client_does(tmp_path, monkeypatch):
    started, proceed = [], threading.Event()

    def held(work, is_heavy):
        def run(*arguments, **options):
            if is_heavy(*arguments):
                started.append(work)
                assert proceed.wait(60)
            return work(*arguments, **options)

        return run

    monkeypatch.setenv("RISKCAST_THREADS", "1")
    monkeypatch.setattr(checks, "check", held(checks.check, lambda *_: True))
    monkeypatch.setattr(
        ScoringService, "respond", held(ScoringService.respond, lambda _, __, ___, body, *____: "bands" in body.include)
    )
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", max_queued_requests=2, max_downloads=1) as client:
        client.upload()
        client.refit()
        for path, body, queue, at_once in (
            (SCORE, REQUEST | {"include": ["bands"]}, client.app.state.prediction_queue, 4),
            ("/v1/datasets/book/checks", {"spec": SPEC}, client.app.state.dataset_queue, 1),
        ):
            started.clear()
            proceed.clear()
            try:
                running = [begin(client, path, json.dumps(body).encode()) for _ in range(at_once)]
                until(lambda at_once=at_once: len(started) == at_once)
                leaving, staying = (begin(client, path, json.dumps(body).encode()) for _ in range(2))
                until(lambda queue=queue: queue.waiting == 2)
                assert_overloaded(client.post(path, json=body), "MAX_QUEUED_REQUESTS")
                assert (client.score().status_code, client.score(include=["reasons"]).status_code) == (200, 200)
                leaving.close()
                until(lambda queue=queue: queue.waiting == 1)
            finally:
                proceed.set()
            assert {answer(line).status_code for line in (*running, staying)} == {200}
            assert len(started) == at_once + 1

        job = client.ok("POST", "/v1/models/m/batches", json={"landmark": 2, "at_risk_only": True})
        until(lambda: not client.work())
        assert client.get(f"/v1/jobs/{job['id']}/scores").is_success
        until(lambda: not client.app.state.downloads.held)
        with client.app.state.downloads.take_one():
            assert_overloaded(client.get(f"/v1/jobs/{job['id']}/scores"), "MAX_DOWNLOADS")


class BusyChild:
    """Stands for a pool process that works until it is told to end, or is stopped."""

    has_started, was_stopped = True, False

    def __init__(self):
        self.received, self.working, self.end = 0, threading.Event(), threading.Event()

    def send(self, message):
        self.received += len(message) if isinstance(message, bytes) else 0

    def finish(self):
        self.working.set()
        self.end.wait(60)
        return pool.BufferedResponse(200, {}, [])

    def stop(self):
        self.was_stopped = True
        self.end.set()


def test_very_large_bodies_wait_on_disk_and_a_begun_upload_outlives_its_client(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_GRACE_SECONDS", 0)
    scoring, storing, body = BusyChild(), BusyChild(), b" " * 2**24
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", own_pool=True, max_parallel_body_bytes=LARGE) as client:
        state = client.app.state
        state.process_pool._acquire, state.upload_pool._acquire = lambda: scoring, lambda: storing
        with begin(client, UPLOAD, body, kind=FORM), begin(client, SCORE, body):
            assert (storing.working.wait(60), scoring.working.wait(60)) == (True, True)
            tracemalloc.start()
            try:
                with begin(client, SCORE, body):
                    until(lambda: state.process_pool._very_large.waiting == 1)
                    assert tracemalloc.get_traced_memory()[0] < len(body) / 2
            finally:
                tracemalloc.stop()
            until(lambda: shed(client) == {"client_gone": 1})
        until(lambda: scoring.was_stopped and not state.body_budget.held)
        storing.end.set()
        until(lambda: not state.uploads.places.held)
        assert (storing.was_stopped, storing.received, scoring.received) == (False, len(body), len(body))


@pytest.mark.slow
def test_pool_work_is_dropped_with_its_client_and_dozens_of_moderate_requests_are_not_refused(tmp_path):
    with api.in_thread(f"sqlite:///{tmp_path}/test.db", max_parallel_body_bytes=2 * LARGE) as client:
        client.upload()
        client.refit()
        state, expected = client.app.state, client.score().json()
        body = json.dumps(REQUEST).encode() + b" " * LARGE
        with ThreadPoolExecutor(36) as senders:
            scores = senders.map(lambda _: answer(begin(client, SCORE, body)).json(), range(36))
            assert list(scores) == [expected] * 36
            table = b"id,t\n" + b"a,1\n" * (LARGE // 4)
            assert set(senders.map(lambda at: client.upload(table, f"t{at}").status_code, range(6))) == {201}

        # Paused, the processes stand for ones that are busy for long.
        children = [psutil.Process(child.pid) for child in state.process_pool._idle]
        for child in children:
            child.suspend()
        try:
            with ExitStack() as lines:
                for _ in range(2):
                    lines.enter_context(begin(client, SCORE, body + b" " * LARGE))
                until(lambda: state.process_pool._very_large.waiting == 1)
                for _ in range(3):
                    lines.enter_context(begin(client, SCORE, body))
                until(lambda: state.process_pool.queue.waiting == 2)
                page = begin(client, "/console/models/m/portfolio", method="GET")
                with page:
                    until(lambda: state.process_pool.queue.waiting == 3)
                    assert client.score().json() == expected
            until(lambda: shed(client) == {"client_gone": 6})
            assert (len(children) - sum(map(api.alive, children)), state.body_budget.held) == (2, 0)
        finally:
            for child in filter(api.alive, children):
                child.resume()
        assert answer(begin(client, SCORE, body)).json() == expected
