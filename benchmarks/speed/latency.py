"""The 99th percentile of one subject's score at a light load: idle, and while the same server does heavy work."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import orjson

from benchmarks.speed import load
from benchmarks.speed.book import as_subjects, histories, standard_book, standard_spec
from benchmarks.speed.harness import Ratio, Row, compared, interleave
from benchmarks.speed.service import scoring_service

_PER_SECOND, _SECONDS, _BATCH = 200, 5, 20_000
_FORM = b'--edge\r\ncontent-disposition: form-data; name="file"; filename="book.csv"\r\n\r\n%s\r\n--edge--\r\n'


def measure(scale: float) -> Iterator[Row]:
    book = standard_book(scale)
    subjects, text = as_subjects(histories(book, round(_BATCH * scale), 12)), book.write_csv().encode()
    with scoring_service(book) as (service, requests), ThreadPoolExecutor(1) as pool:
        service.define("other", standard_spec(shock="auto"))
        upload = load.post(
            "/v1/datasets/other/versions", _FORM % text, service.key, "multipart/form-data; boundary=edge"
        )
        batch = load.post("/v1/models/book/score", orjson.dumps({"subjects": subjects}), service.key)

        def send(request: bytes) -> None:
            with (line := load.Line(service.port)).socket:
                line.ask(request)

        works = {
            "a refit with a credit cycle": partial(service.refit, "other"),
            f"an upload of {len(text) / 1e6:.0f} MB of CSV": partial(send, upload),
            f"a request for {len(subjects):,} subjects": partial(send, batch),
        }
        del subjects

        def p99() -> float:
            return float(np.quantile(load.latencies(service.port, requests, _PER_SECOND, _SECONDS), 0.99))

        def during(work: Callable[[], object]) -> float:
            """The work is done over and over until the last score is in."""
            done = threading.Event()

            def keep_busy() -> None:
                while not done.is_set():
                    work()

            busy = pool.submit(keep_busy)
            try:
                return p99()
            finally:
                done.set()
                busy.result()

        idle, *loaded = interleave(p99, *(partial(during, work) for work in works.values()), rounds=3)
    for name, figures in zip(works, loaded, strict=True):
        work = f"p99 of that call at {_PER_SECOND} a second, during {name}"
        yield compared(work, "p99 when idle", figures, idle, Ratio.COST)
