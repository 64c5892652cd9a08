"""What decision records cost: in latency, throughput and disk.

Run it as `python -m benchmarks.recording`. It uses `riskcast serve` as it comes, on SQLite.
"""

import argparse
import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.speed import load
from benchmarks.speed.book import standard_book
from benchmarks.speed.harness import figure, interleave, seconds
from benchmarks.speed.service import Service, scoring_service

_PER_SECOND, _CONNECTIONS = 100, 32


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=5, help="the length of each measurement")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--scale", type=float, default=0.1, help="the book's size, as a share of the standard one")
    asked = parser.parse_args()
    with scoring_service(standard_book(asked.scale)) as (service, requests):

        def measure(enabled: bool) -> list[float]:
            service.ok("PUT", "/models/book/recording", json={"enabled": enabled, "keep_days": 1})
            waits = load.latencies(service.port, requests, _PER_SECOND, asked.seconds)
            return [
                *np.quantile(waits, [0.5, 0.99]),
                load.throughput(service.port, requests, _CONNECTIONS, asked.seconds),
            ]

        before = _database_bytes(service)
        plain, recorded = interleave(partial(measure, False), partial(measure, True), rounds=asked.rounds)
        count, grown = service.ok("GET", "/records?limit=1")["total"], _database_bytes(service) - before
    rows: dict[str, Callable[[float], str]] = {
        f"median latency at {_PER_SECOND} a second": seconds,
        "99th percentile": seconds,
        f"scores a second over {_CONNECTIONS} connections": figure,
    }
    print("| one subject, with up to 12 rows | not recorded | recorded |\n|---|---|---|")
    for at, (name, show) in enumerate(rows.items()):
        print(f"| {name} | {show(np.median(plain[:, at]))} | {show(np.median(recorded[:, at]))} |")
    print(f"\nThe database grew by {grown / count / 1000:.1f} kB for each of {count:,} records.")


def _database_bytes(service: Service) -> int:
    """Counted in pages, since the file lags behind its write-ahead log."""
    path = Path(psutil.Process(service.pid).environ()["RISKCAST_DATABASE_URL"].removeprefix("sqlite:///"))
    with closing(sqlite3.connect(path)) as connection:
        pages, size = (connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "page_size"))
    return int(pages * size)


if __name__ == "__main__":
    main()
