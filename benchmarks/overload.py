"""A burst of large scores, whose clients leave or stay, on a server that is answering small ones meanwhile.

python -m benchmarks.overload [--requests 48] [--subjects 20000] [--patience 3,600]
"""

import argparse
import socket
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPResponse
from itertools import cycle, islice

import numpy as np
import orjson
import psutil

from benchmarks.speed import load
from benchmarks.speed.book import as_subjects, histories, standard_book, standard_spec
from benchmarks.speed.service import Service, as_parquet, riskcast_service

MAX_GROWTH = 1e9
_SECONDS_BETWEEN_CALLS = 0.05


def send(port: int, request: bytes, patience: float) -> str:
    """The status, or `left` if no answer had begun `patience` seconds after the request was sent."""
    with socket.create_connection(("127.0.0.1", port)) as line, HTTPResponse(line) as response:
        line.sendall(request)
        line.settimeout(patience)
        try:
            response.begin()
        except TimeoutError:
            return "left"
        response.read()
        return str(response.status)


def memory(server: psutil.Process) -> np.ndarray:
    """The resident bytes of the API process, and of its pool processes together."""
    pool = 0
    for child in server.children():
        with suppress(psutil.Error):
            pool += child.memory_info().rss if "process_pool" in " ".join(child.cmdline()) else 0
    return np.array([server.memory_info().rss, pool])


def burst(service: Service, small: object, large: bytes, count: int, patience: float) -> str:
    """Memory is followed until one more large request, sent after the last client has gone, has been answered."""

    def run_clients() -> tuple[Counter[str], float]:
        with ThreadPoolExecutor(count) as clients:
            statuses = Counter(clients.map(lambda _: send(service.port, large, patience), range(count)))
        start = time.perf_counter()
        while (status := send(service.port, large, 600)) == "429":
            time.sleep(1)
        if status != "200":
            raise SystemExit(f"The next large request got {status}.")
        return statuses, time.perf_counter() - start

    expected = service.ok("POST", "/models/book/score", json=small)["subjects"]
    server, waits = psutil.Process(service.pid), []
    peak = before = memory(server)
    with ThreadPoolExecutor(1) as background:
        clients = background.submit(run_clients)
        while not clients.done():
            start = time.perf_counter()
            if service.ok("POST", "/models/book/score", json=small)["subjects"] != expected:
                raise SystemExit("A small score changed during the burst.")
            waits.append(1000 * (time.perf_counter() - start))
            peak = max(peak, memory(server), key=np.sum)
            time.sleep(_SECONDS_BETWEEN_CALLS)
    statuses, next_seconds = clients.result()
    median, slow, slowest = np.quantile(waits, [0.5, 0.99, 1])
    growth = peak - before
    return (
        f"{dict(statuses)}; from {before.sum() / 1e6:,.0f} MB, the API grew by {growth[0] / 1e6:,.0f} MB and its "
        f"children by {growth[1] / 1e6:,.0f} MB ({'under' if growth.sum() < MAX_GROWTH else 'OVER'} 1 GB); "
        f"the next large one took {next_seconds:.1f} s; "
        f"{len(waits)} small scores, median {median:.0f} ms, 99% within {slow:.0f} ms, slowest {slowest:.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--requests", type=int, default=48)
    parser.add_argument("--subjects", type=int, default=20_000)
    parser.add_argument("--patience", default="3,600", help="the seconds that a client waits; each gets a new server")
    arguments, book = parser.parse_args(), standard_book(0.1)
    subjects = as_subjects(histories(book, 200, 12))
    copies = islice(cycle(subjects), arguments.subjects)
    body = orjson.dumps({"subjects": [each | {"id": str(at)} for at, each in enumerate(copies)]})
    print(f"{arguments.requests} requests at once, each of {arguments.subjects:,} subjects in {len(body) / 1e6:.0f} MB")
    for patience in arguments.patience.split(","):
        with riskcast_service() as service:
            service.upload("book", as_parquet(book))
            service.define("book", standard_spec())
            service.refit("book")
            large = load.post("/v1/models/book/score", body, service.key)
            result = burst(service, {"subjects": subjects[:1]}, large, arguments.requests, float(patience))
            print(f"clients that wait {patience} s: {result}", flush=True)


if __name__ == "__main__":
    main()
