"""A real server on a spare loopback port, and a client with the steps that tests repeat."""

import os
import re
import subprocess
import sys
import threading
import time
from contextlib import contextmanager

import httpx
import psutil
import pytest
import uvicorn
from prometheus_client.parser import text_string_to_metric_families

from riskcast_service.access import keys
from riskcast_service.app import create_app
from riskcast_service.database import connect, migrate
from riskcast_service.server import UVICORN_OPTIONS, listen
from riskcast_service.settings import Settings
from riskcast_workers.context import WorkerContext
from riskcast_workers.runner import work_once
from tests import books
from tests.shared_pool import SharedPool

BOOK = books.tape(books.start_stop())
SPEC = books.spec("x", {"column": "grade", "kind": "category"}) | {"dataset": "book"}
REQUEST = {"subjects": books.one({"t": 0, "x": 0.5, "grade": "A"})}
COMMAND = [sys.executable, "-P", "-c", "from riskcast_service.cli.app import main; main()"]
# Once one is set, what it names must work: its tests fail, and are not skipped.
SWITCHES = {name: os.environ.get(f"RISKCAST_TEST_{name}") for name in ("POSTGRES_URL", "REDIS_URL", "CLIENTS", "SLOW")}


def needs(name):
    return pytest.mark.skipif(not SWITCHES[name], reason=f"set RISKCAST_TEST_{name}")


class Client(httpx.Client):
    app = worker = None
    """Set by `in_thread`, where the test itself runs the jobs."""

    def __init__(self, url):
        super().__init__(base_url=url, timeout=60, trust_env=False)

    def ok(self, method, path, **arguments):
        response = self.request(method, path, **arguments)
        assert response.is_success, response.text
        return response.json() if response.content else None

    def upload(self, frame=BOOK, name="book", headers=None, **fields):
        content = frame if isinstance(frame, bytes) else frame.write_csv().encode()
        return self.post(
            f"/v1/datasets/{name}/versions", files={"file": ("upload", content)}, data=fields, headers=headers
        )

    def queue(self, spec=SPEC, name="m", **body):
        self.ok("PUT", f"/v1/models/{name}", json=spec)
        return self.ok("POST", f"/v1/models/{name}/refits", json=body or None)

    def refit(self, spec=SPEC, name="m", **body):
        job = self.queue(spec, name, **body)
        if self.worker:
            self.work()
        return self.wait(job)

    def work(self):
        return work_once(self.worker, on_stuck=lambda: None)

    def job(self, job):
        return self.ok("GET", f"/v1/jobs/{job['id']}")

    def wait(self, job):
        until(lambda: self.job(job)["state"] not in ("queued", "running"))
        return self.job(job)

    def score(self, name="m", **fields):
        return self.post(f"/v1/models/{name}/score", json=REQUEST | fields)


def until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def bearer(key):
    return {"authorization": f"Bearer {key}"}


def make_key(client, name, *scopes):
    with client.worker.sessions(info={"actor": "test"}) as session, session.begin():
        return keys.create(session, name=name, scopes=scopes)


def metrics(client):
    families = text_string_to_metric_families(client.get("/metrics").raise_for_status().text)
    return {
        (each.name, *(each.labels[at] for at in sorted(each.labels))): each.value
        for family in families
        for each in family.samples
    }


def assert_problem(response, status, code, *phrases):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json"), (
        response.text
    )
    problem = response.json()
    assert (problem["status"], problem["code"]) == (status, code), problem
    for phrase in phrases:
        assert phrase in problem["detail"]


@contextmanager
def in_thread(database_url, migrated=True, own_pool=False, **settings):
    """The app that `riskcast serve` runs, with no job runner. Unless `own_pool`, tests share its pool processes."""
    if migrated:
        engine = connect(database_url)
        migrate(engine)
        engine.dispose()
    app = create_app(Settings(database_url=database_url, **settings))
    if not own_pool:
        app.state.process_pool, app.state.upload_pool = (SharedPool(app.state.settings) for _ in range(2))
    server = uvicorn.Server(uvicorn.Config(app, **UVICORN_OPTIONS))
    with listen("127.0.0.1", 0, has_key=False) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=[[listener]])
        thread.start()
        try:
            until(lambda: server.started)
            with Client(url) as client:
                client.app = app
                client.worker = WorkerContext("test", app.state.settings, app.state.sessions)
                yield client
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def in_process(*arguments, cwd=None, stderr=None, **environment):
    """A `riskcast` command that serves. Yields a client, the process, and what it printed while starting."""
    command = [*COMMAND, *arguments, "--port", "0"]
    with subprocess.Popen(
        command, cwd=cwd, env=os.environ | environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    ) as process:
        try:
            printed = ""
            while not (serving := re.search(r"serving on (http://[\d.:]+\d)", printed)):
                line = process.stdout.readline()
                assert line, f"the command ended after printing: {printed}"
                printed += line
            with Client(serving[1]) as client:
                yield client, process, printed
        finally:
            process.terminate()
