"""`riskcast demo`: starts a temporary server, and drives the whole workflow as a client would."""

import json
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import httpx
import polars as pl
from sqlalchemy import Connection, Engine, event

from riskcast import RiskcastError, examples
from riskcast_service.cli import display
from riskcast_service.cli.demo_files import write_demo_files
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.openapi import PATIENT
from riskcast_service.server import serve
from riskcast_service.settings import Settings


def run_demo(port: int, files: Path | None) -> None:
    if files:
        write_demo_files(files)
    failures: list[Exception] = []

    def run_client(url: str) -> None:
        try:
            with httpx.Client(base_url=url, timeout=300, trust_env=False) as client:
                _show_patients(client)
                _show_loans(client)
                _show_joint(client)
            _show_next_steps(url)
        except Exception as error:
            failures.append(error)
            # On Windows, `os.kill` would end the process with no cleanup and no message.
            signal.raise_signal(signal.SIGTERM)

    with _temporary_database() as database_url:
        settings = Settings(
            database_url=database_url, api_key=None, broker_url=None, webhook_urls=None, log_level="warning"
        )
        try:
            serve(
                settings,
                "127.0.0.1",
                port,
                lambda url: threading.Thread(target=run_client, args=[url], daemon=True).start(),
                is_demo=True,
            )
        finally:
            if failures:
                raise RiskcastError("demo_failed", f"The demo stopped: {failures[0]}")


@contextmanager
def _temporary_database() -> Iterator[str]:
    """Windows cannot delete an open file, and a server that is interrupted as it starts or stops leaves it open."""
    engines: set[Engine] = set()

    def track(connection: Connection) -> None:
        engines.add(connection.engine)

    with tempfile.TemporaryDirectory(prefix="riskcast-demo-", ignore_cleanup_errors=True) as folder:
        event.listen(Engine, "engine_connect", track)
        try:
            yield f"sqlite:///{folder}/demo.db"
        finally:
            event.remove(Engine, "engine_connect", track)
            for engine in list(engines):
                engine.dispose()


def _show_patients(client: httpx.Client) -> None:
    display.say(
        "Model 'pbc': real data from the Mayo Clinic trial in primary biliary cirrhosis (Murtaugh et al. 1994)."
    )
    _fit(client, "pbc", examples.pbc(), examples.pbc_spec())
    answer = _call(client.post, "/v1/models/pbc/score", json={"subjects": PATIENT["subjects"]})
    curves = [answer["subjects"][0][name] for name in ("event_probability", "survival")]
    rows = (
        [f"{6 * horizon} months", *(_with_limits(curve, index) for curve in curves)]
        for index, horizon in enumerate(answer["horizons"])
    )
    display.table("Patient 97 at enrolment, with 95% intervals", ["within", "death F", "survival S"], rows)


def _show_loans(client: httpx.Client) -> None:
    display.say("Model 'synthetic_loans': a synthetic book of car loans, in an invented economy.")
    _upload(client, "economy", examples.synthetic_economy())
    _fit(client, "synthetic_loans", examples.synthetic_loans(economy=True), examples.loan_spec(economy=True))
    request = {"dataset": "synthetic_loans", "horizons": [3, 6, 12]}
    answer = _call(client.post, "/v1/models/synthetic_loans/portfolio", json=request)
    events = answer["events"]
    rows = (
        [
            f"{horizon} months",
            f"{events['expected'][index]:.1f}",
            f"{events['lower'][index]} to {events['upper'][index]}",
        ]
        for index, horizon in enumerate(answer["horizons"])
    )
    title = f"Defaults among the {answer['subject_count']:,} loans open on {answer['landmark']}, with the credit cycle"
    display.table(title, ["within", "expected", "95% prediction interval"], rows)


def _show_joint(client: httpx.Client) -> None:
    display.say("Model 'late_payments': a joint model of a synthetic book that counts late payments only at closing.")
    _fit(client, "late_payments", examples.late_payments(), examples.late_payments_spec())
    opening, known = {"time": 0, "debt": 0.5, "house_price": 1.0}, {"not known": None, "0": 0, "3": 3}
    subjects = [{"id": name, "history": [opening, {"time": 12, "late_payments": late}]} for name, late in known.items()]
    request = {"subjects": subjects, "horizons": [12], "include": ["future_count"]}
    answer = _call(client.post, "/v1/models/late_payments/score", json=request)
    rows = (
        [subject["id"], *(_with_limits(subject[name], 0) for name in ("event_probability", "future_count"))]
        for subject in answer["subjects"]
    )
    header = ["late payments so far", "default F", "further late payments"]
    display.table("A year-old loan's next twelve months, with 95% intervals", header, rows)


def _with_limits(curve: dict[str, list[float]], index: int) -> str:
    return display.with_limits(*(curve[part][index] for part in ("estimate", "lower", "upper")))


def _show_next_steps(url: str) -> None:
    display.say("Score the patient yourself:\n")
    display.say(f"curl -s {url}/v1/models/pbc/score -H 'Content-Type: application/json' -d '{json.dumps(PATIENT)}'")
    display.say(f"\nRiskcast is serving on {url}, with its console there and API docs at /docs.")
    display.say("Ctrl-C stops it and discards its data.")


def _upload(client: httpx.Client, dataset: str, frame: pl.DataFrame) -> Any:
    return _call(client.post, f"/v1/datasets/{dataset}/versions", files={"file": frame.write_csv().encode()})


def _fit(client: httpx.Client, name: str, frame: pl.DataFrame, spec: dict[str, Any]) -> None:
    upload = _upload(client, spec["dataset"], frame)
    _call(client.put, f"/v1/models/{name}", json=spec)
    job = _call(client.post, f"/v1/models/{name}/refits")
    while job["state"] in UNFINISHED:
        time.sleep(0.1)
        job = _call(client.get, f"/v1/jobs/{job['id']}")
    if job["state"] != "succeeded":
        raise RiskcastError("demo_failed", f"the refit ended as {job['state']}: {job['error']}")
    display.say(f"Uploaded {upload['rows']:,} rows; refit job {job['id']} made snapshot {job['result']['snapshot']}.")


def _call(method: Callable[..., httpx.Response], path: str, **arguments: Any) -> Any:
    response = method(path, **arguments)
    if response.is_error:
        raise RiskcastError("demo_failed", f"{path} answered {response.text}")
    return response.json()
