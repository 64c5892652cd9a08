"""What downloading a large batch adds to the API's memory, and how small scores fare meanwhile.

python -m benchmarks.large_download [--rows 12000000] [--rows-per-chunk 500000] [--clients 1]

The batch is made of random numbers and stored directly, so nothing is scored. The first release stored chunks of
500,000 rows; by default they are as a batch stores them now.
"""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat
from pathlib import Path

import numpy as np
import polars as pl
import psutil
from sqlalchemy import select

from benchmarks.speed.book import as_subjects, histories, standard_book, standard_spec
from benchmarks.speed.service import Service, as_parquet, riskcast_service
from riskcast_service.database import command_session
from riskcast_service.jobs import outputs
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model
from riskcast_service.settings import Settings

MAX_GROWTH = 1e9
_CURVES, _HORIZONS = 12, 12
_SECONDS_BETWEEN_CALLS = 0.05


def store_batch(server: psutil.Process, rows: int, rows_per_chunk: int | None) -> tuple[str, int]:
    """One chunk, many times over. Returns the job's id and its rows."""
    height = rows_per_chunk or outputs.rows_per_chunk(_CURVES + 4)
    row = pl.int_range(height)
    frame = pl.select(id="loan " + (row // _HORIZONS).cast(pl.String), landmark=pl.lit("2024-12-31"))
    frame = frame.hstack(pl.DataFrame(np.random.default_rng(0).random((height, _CURVES))))
    chunk = outputs.as_chunk(frame.with_columns(horizon=row % _HORIZONS + 1, warnings=pl.lit("")))
    with command_session(Settings(database_url=server.environ()["RISKCAST_DATABASE_URL"])) as session:
        job = Job(kind="batch", model=session.scalars(select(Model)).one(), arguments={}, state="succeeded")
        session.add(job)
        session.flush()
        outputs.add(session, job, repeat(chunk, count := max(1, rows // height)))
        return job.id, count * height


def download(service: Service, job: str, form: str) -> tuple[int, int]:
    """The file's bytes and its rows."""
    with (
        Service(service.port, service.pid, service.key) as client,
        client.stream("GET", f"/v1/jobs/{job}/scores", params={"format": form}) as response,
        tempfile.TemporaryDirectory() as folder,
    ):
        pieces = response.raise_for_status().iter_bytes()
        if form == "csv":
            lines = sum(piece.count(b"\n") for piece in pieces)
            return response.num_bytes_downloaded, lines - 1
        with (path := Path(folder, "scores.parquet")).open("wb") as file:
            file.writelines(pieces)
        return path.stat().st_size, pl.scan_parquet(path).select(pl.col("horizon").count()).collect().item()


def high_water_mark(server: psutil.Process) -> int:
    return 1024 * int(Path(f"/proc/{server.pid}/status").read_text().partition("VmHWM:")[2].split()[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=12_000_000)
    parser.add_argument("--rows-per-chunk", type=int)
    parser.add_argument("--clients", type=int, default=1)
    arguments, book = parser.parse_args(), standard_book(0.02)
    request = {"subjects": as_subjects(histories(book, 1, 12))}
    with riskcast_service() as service, ThreadPoolExecutor(arguments.clients) as pool:
        service.upload("book", as_parquet(book))
        service.define("model", standard_spec())
        service.refit("model")
        expected = service.ok("POST", "/models/model/score", json=request)["subjects"]
        server = psutil.Process(service.pid)
        job, rows = store_batch(server, arguments.rows, arguments.rows_per_chunk)
        idle = server.memory_info().rss
        for form in ("parquet", "csv"):
            started, waits = time.perf_counter(), []
            running = [pool.submit(download, service, job, form) for _ in range(arguments.clients)]
            while not all(each.done() for each in running):
                start = time.perf_counter()
                if service.ok("POST", "/models/model/score", json=request)["subjects"] != expected:
                    raise SystemExit("A score changed during the download.")
                waits.append(1000 * (time.perf_counter() - start))
                time.sleep(_SECONDS_BETWEEN_CALLS)
            seconds = time.perf_counter() - started
            if any(each.result()[1] != rows for each in running):
                raise SystemExit("A file is not whole.")
            growth, (median, slow, slowest) = high_water_mark(server) - idle, np.quantile(waits, [0.5, 0.99, 1])
            print(
                f"{form}: {rows:,} rows, {running[0].result()[0] / 1e6:,.0f} MB in {seconds:.0f} s; "
                f"the API's peak is {growth / 1e6:,.0f} MB over its {idle / 1e6:,.0f} MB at rest "
                f"({'under' if growth < MAX_GROWTH else 'OVER'} 1 GB); {len(waits)} scoring calls, "
                f"median {median:.0f} ms, 99% within {slow:.0f} ms, slowest {slowest:.0f} ms",
                flush=True,
            )


if __name__ == "__main__":
    main()
