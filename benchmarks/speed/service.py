"""A server of our own on a spare loopback port, and the calls that the measurements make of it."""

import io
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import httpx
import orjson
import polars as pl

from benchmarks.speed import by_hand, load
from benchmarks.speed.book import as_subjects, histories, standard_model, standard_spec
from riskcast.numerics.threads import BUDGET

_RISKCAST = [sys.executable, "-c", "from riskcast_service.cli.app import main; main()"]
_LONGEST_JOB_SECONDS = 900


class Service(httpx.Client):
    def __init__(self, port: int, pid: int, key: str) -> None:
        headers = {"authorization": f"Bearer {key}"}
        super().__init__(base_url=f"http://127.0.0.1:{port}", headers=headers, timeout=300, trust_env=False)
        self.port, self.pid, self.key = port, pid, key

    def ok(self, method: str, path: str, **arguments: Any) -> Any:
        if not (response := self.request(method, f"/v1{path}", **arguments)).is_success:
            raise SystemExit(f"{method} {path} failed: {response.text}")
        return response.json()

    def upload(self, name: str, content: bytes) -> None:
        self.ok("POST", f"/datasets/{name}/versions", files={"file": ("book", content)})

    def define(self, name: str, spec: dict[str, Any], rule: str = "always") -> None:
        self.ok("PUT", f"/models/{name}", json=spec)
        self.ok("PUT", f"/models/{name}/promotion", json={"rule": rule})

    def refit(self, name: str) -> float:
        """The seconds from the worker's claim of the job to its stored snapshot."""
        job, deadline = self.ok("POST", f"/models/{name}/refits"), time.monotonic() + _LONGEST_JOB_SECONDS
        while job["state"] in ("queued", "running") and time.monotonic() < deadline:
            time.sleep(0.5)
            job = self.ok("GET", f"/jobs/{job['id']}")
        if job["state"] != "succeeded":
            raise SystemExit(f"The refit is {job['state']}: {job['error']}")
        return (datetime.fromisoformat(job["finished_at"]) - datetime.fromisoformat(job["started_at"])).total_seconds()


@contextmanager
def riskcast_service() -> Iterator[Service]:
    """`riskcast serve` as it comes: one API process, SQLite, a stored key, and a log line for each request."""
    with tempfile.TemporaryDirectory(prefix="riskcast-bench-") as folder:
        kept = {name: value for name, value in os.environ.items() if name == BUDGET or not name.startswith("RISKCAST_")}
        environment = kept | {"RISKCAST_DATABASE_URL": f"sqlite:///{folder}/bench.db"}
        create = [*_RISKCAST, "keys", "create", "bench", "--scope", "admin"]
        key = subprocess.run(create, env=environment, check=True, capture_output=True, text=True).stdout.strip()
        with (
            serving([*_RISKCAST, "serve", "--port", "0"], environment, Path(folder, "log")) as (port, pid),
            Service(port, pid, key) as service,
        ):
            yield service


@contextmanager
def scoring_service(book: pl.DataFrame) -> Iterator[tuple[Service, list[bytes]]]:
    """With the standard model live as `book`, and requests for one subject each, whose answers have been checked."""
    model, chosen = standard_model(book), histories(book, 200, 12)
    by_hand.check_scores(model.score(chosen), model, chosen)
    with riskcast_service() as service:
        service.upload("book", as_parquet(book))
        service.define("book", standard_spec())
        service.refit("book")
        bodies = [{"subjects": [subject]} for subject in as_subjects(chosen)]
        for body in bodies:
            by_hand.check_answer(service.ok("POST", "/models/book/score", json=body), model.score(body["subjects"]))
        yield service, [load.post("/v1/models/book/score", orjson.dumps(body), service.key) for body in bodies]


@contextmanager
def serving(command: list[str], environment: dict[str, str], log: Path) -> Iterator[tuple[int, int]]:
    """The port that a server announces, and its process id."""
    with (
        log.open("w") as errors,
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True) as process,
    ):
        try:
            if not (found := re.search(r"http://127\.0\.0\.1:(\d+)", process.stdout.readline())):
                raise SystemExit(f"The server did not start: {log.read_text()}")
            yield int(found[1]), process.pid
        finally:
            process.terminate()


def as_parquet(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()
