"""One subject over HTTP, with a key, from 32 connections to one process, beside an empty FastAPI route."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed import load
from benchmarks.speed.book import standard_book
from benchmarks.speed.harness import Ratio, Row, figure, interleave
from benchmarks.speed.service import scoring_service, serving

_CONNECTIONS, _SECONDS = 32, 2


def measure(scale: float) -> Iterator[Row]:
    command, nothing = [sys.executable, "-m", "benchmarks.speed.empty"], [load.post("/empty", b'{"id": "L0000001"}')]
    with (
        tempfile.TemporaryDirectory(prefix="riskcast-bench-") as folder,
        serving(command, dict(os.environ), Path(folder, "log")) as (port, _),
        scoring_service(standard_book(scale)) as (service, requests),
    ):
        ours, theirs = interleave(
            lambda: load.throughput(service.port, requests, _CONNECTIONS, _SECONDS),
            lambda: load.throughput(port, nothing, _CONNECTIONS, _SECONDS),
            rounds=7,
        )
        memory = psutil.Process(service.pid).memory_info().rss
    rate, empty_rate = (figure(float(np.median(each))) for each in (ours, theirs))
    yield Row(
        f"the same over HTTP, with a key, one process, {_CONNECTIONS} connections",
        "an empty FastAPI route with a small body, under the same server settings",
        ours / theirs,
        Ratio.SHARE,
        f"{rate}/s; {empty_rate}/s",
        {"one API process, at full load": f"{rate} requests a second", "its memory": f"{figure(memory / 1e9)} GB"},
    )
