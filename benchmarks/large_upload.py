"""A large tape uploaded to a server that is scoring meanwhile, and how soon decompression bombs are refused.

python -m benchmarks.large_upload [--rows 10000000] [--forms csv,gzip,parquet,xlsx]
"""

import argparse
import gzip
import io
import shutil
import tempfile
import time
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import polars as pl
import psutil
import xlsxwriter

from benchmarks.speed.book import as_subjects, histories, standard_book, standard_spec
from benchmarks.speed.service import Service, as_parquet, riskcast_service
from riskcast.io.workbook_scan import MAX_CELLS

MAX_MEMORY = 1.5e9
_SECONDS_BETWEEN_CALLS = 0.05


def write_tape(book: pl.DataFrame, rows: int, form: str, path: Path) -> int:
    """Copies of the book under new ids and with new balances, in 16 columns. Returns the number of rows."""
    rows = min(rows, MAX_CELLS // 16 - 1) if form == "xlsx" else rows
    copies = (
        book.lazy().with_columns(
            pl.col("loan_id") + f"-{at}", (pl.col("balance") * (1 + at / 997)).round(2), pool=pl.lit(f"pool {at}")
        )
        for at in range(rows // book.height + 1)
    )
    tape = pl.concat(copies).head(rows)
    if form == "parquet":
        tape.sink_parquet(path, compression="snappy", row_group_size=2**20)
    elif form == "xlsx":
        with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as workbook:
            sheet, frame = workbook.add_worksheet(), tape.collect()
            for at, row in enumerate([frame.columns, *frame.iter_rows()]):
                sheet.write_row(at, 0, row)
    else:
        tape.sink_csv(path)
    if form == "gzip":
        with path.open("rb") as plain, gzip.open(packed := path.with_suffix(".gz"), "wb", compresslevel=1) as target:
            shutil.copyfileobj(plain, target)
        packed.replace(path)
    return rows


def send(service: Service, content: Any) -> tuple[httpx.Response, float]:
    with Service(service.port, service.pid, service.key) as sender:
        start = time.perf_counter()
        response = sender.post("/v1/datasets/large/versions", files={"file": ("tape", content)}, timeout=None)
        return response, time.perf_counter() - start


def peak_memory(server: psutil.Process) -> int:
    """The sum of the kernel's high-water marks for the API process and its pool processes."""
    pool = [child for child in server.children() if "process_pool" in child.cmdline()[-1]]
    statuses = (Path(f"/proc/{each.pid}/status").read_text() for each in (server, *pool))
    return sum(1024 * int(status.partition("VmHWM:")[2].split()[0]) for status in statuses)


def upload_while_scoring(book: pl.DataFrame, path: Path, rows: int) -> str:
    request = {"subjects": as_subjects(histories(book, 1, 12))}
    with riskcast_service() as service, ThreadPoolExecutor(1) as pool, path.open("rb") as file:
        service.upload("book", as_parquet(book))
        service.define("model", standard_spec())
        service.refit("model")
        expected = service.ok("POST", "/models/model/score", json=request)["subjects"]
        server = psutil.Process(service.pid)
        idle = server.memory_info().rss
        upload, waits = pool.submit(send, service, file), []
        while not upload.done():
            start = time.perf_counter()
            if service.ok("POST", "/models/model/score", json=request)["subjects"] != expected:
                raise SystemExit("A score changed during the upload.")
            waits.append(1000 * (time.perf_counter() - start))
            time.sleep(_SECONDS_BETWEEN_CALLS)
        response, seconds = upload.result()
        if response.json().get("rows") != rows:
            raise SystemExit(f"The upload failed: {response.text}")
        peak = peak_memory(server)
    median, slow, slowest = np.quantile(waits, [0.5, 0.99, 1])
    return (
        f"{rows:,} rows, {path.stat().st_size / 1e6:,.0f} MB: {seconds:.0f} s; "
        f"peak {peak / 1e6:,.0f} MB ({'under' if peak < MAX_MEMORY else 'OVER'} 1.5 GB; {idle / 1e6:,.0f} MB before); "
        f"{len(waits)} scoring calls, median {median:.0f} ms, 99% within {slow:.0f} ms, slowest {slowest:.0f} ms"
    )


def bombs() -> Iterator[tuple[str, bytes]]:
    yield "gzip of 16 GB", gzip.compress(b"1,2\n" * 2**22) * 1000
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("tape.csv", b"1,2\n" * 2**27)
    yield "zip of 0.5 GB", packed.getvalue()
    with xlsxwriter.Workbook(packed := io.BytesIO()) as workbook:
        (sheet := workbook.add_worksheet()).write_row("A1", ["id", "time"])
        sheet.write("XFD1048576", 1)
    yield "xlsx that spans 17 billion cells", packed.getvalue()
    with xlsxwriter.Workbook(packed := io.BytesIO()) as workbook:
        sheet = workbook.add_worksheet()
        for row in range(100_000):
            sheet.write_row(row, 0, ["x" * 32_000] * 2)
    yield "xlsx with 6 GB of one shared text", packed.getvalue()
    yield (
        "Parquet of 800 million cells",
        as_parquet(pl.select(pl.repeat(True, 10**7).alias(str(at)) for at in range(80))),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--forms", default="csv,gzip,parquet,xlsx")
    arguments, book = parser.parse_args(), standard_book(0.1)
    for form in arguments.forms.split(","):
        with tempfile.TemporaryDirectory() as folder:
            rows = write_tape(book, arguments.rows, form, path := Path(folder, "tape"))
            print(f"{form}: {upload_while_scoring(book, path, rows)}", flush=True)
    with riskcast_service() as service:
        for name, content in bombs():
            response, seconds = send(service, content)
            print(f"{name}, {len(content) / 1e6:.2f} MB: {response.status_code} in {seconds:.2f} s", flush=True)
        print(f"peak under the bombs: {peak_memory(psutil.Process(service.pid)) / 1e6:,.0f} MB")


if __name__ == "__main__":
    main()
