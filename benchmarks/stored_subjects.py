"""Reading a few subjects of a stored tape, against a scan of it; and what the index, an upsert and an erasure cost.

python -m benchmarks.stored_subjects [--rows 10000000] [--months 60] [--database URL]
"""

import argparse
import io
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from uuid import uuid4

import numpy as np
import polars as pl
from sqlalchemy import func, select
from sqlalchemy.orm import Session, sessionmaker

from riskcast.io.files import read_batches
from riskcast.io.reading import FileOptions, ReadState
from riskcast_service.database import connect, migrate
from riskcast_service.datasets import store
from riskcast_service.datasets.chunks import Spool
from riskcast_service.datasets.erasing import remove_subjects
from riskcast_service.datasets.subjects import extend_indexes, read_subjects
from riskcast_service.datasets.uploading import Change, add_version
from riskcast_service.orm.datasets import DatasetChunk, SubjectPage

COLUMNS = ["loan_id", "month", "status", "balance", "score", "ltv", "region"]


def tape(loans: range, months: range) -> pl.DataFrame:
    """In order of loan. It has three columns besides those that are read."""
    random, rows = np.random.default_rng([loans.start, months.start]), len(loans) * len(months)
    month = np.datetime64("2015-02") + np.tile(months, len(loans))
    return pl.DataFrame(
        {
            "loan_id": "L" + pl.Series(np.repeat(loans, len(months))).cast(pl.String).str.zfill(9),
            "month": month.astype("datetime64[D]") - 1,
            "status": pl.Series(["current", "late"]).gather((random.random(rows) < 0.03).astype(int)),
            "score": random.integers(500, 850, rows),
            "region": pl.Series(["north", "south", "east", "west"]).gather(random.integers(0, 4, rows)),
            **{name: (random.random(rows) * 1e5).round(2) for name in ("balance", "income", "payment")},
            **{name: random.random(rows).round(3) for name in ("ltv", "rate")},
        }
    )


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def upload(session: Session, name: str, rows: pl.DataFrame, change: Change) -> float:
    """What the route does with a CSV file, apart from trying the models on it."""
    rows.write_csv(content := io.BytesIO())
    content.seek(0)
    start, state = time.perf_counter(), ReadState(FileOptions())
    with tempfile.TemporaryFile() as file:
        (spool := Spool(file)).fill(read_batches(content, state))
        version = add_version(session, name=name, change=change, spool=spool, read_state=state, file_hash=uuid4().hex)
    session.commit()
    extend_indexes(session, name=name, version=version.version)
    return time.perf_counter() - start


def measure(session: Session, loans: int, months: int, *, monthly: bool) -> None:
    name, everyone = f"benchmark-{uuid4().hex}", range(loans)
    parts = [range(month, month + 1) for month in range(months)] if monthly else [range(months)]
    taken = sum(
        upload(session, name, tape(everyone, part), Change("append" if part.start else "replace")) for part in parts
    )
    print(f"\n{loans * months:,} rows, {f'from {months} monthly files' if monthly else 'in order of loan'}")
    print(f"uploads: {taken:.1f} s")
    plain = upload(session, name, tape(everyone, range(months, months + 1)), Change("append"))
    version, random = store.get_version(session, name=name, version=None), np.random.default_rng(0)

    def some(count: int) -> list[str]:
        return [f"L{each:09}" for each in random.choice(loans, min(count, loans), replace=False)]

    def scan(ids: list[str]) -> pl.DataFrame:
        chosen = pl.col("loan_id").is_in(ids)
        return store.read_rows(session, version, columns=COLUMNS, row_filter=lambda rows: rows.filter(chosen))[0]

    def look_up(ids: list[str]) -> pl.DataFrame:
        return read_subjects(session, version, column="loan_id", ids=ids, columns=COLUMNS)[0]

    print(f"scan for 1 id: {statistics.median(seconds(partial(scan, some(1))) for _ in range(3)):.2f} s")
    print(f"first look-up, which builds the index: {seconds(partial(look_up, some(1))):.1f} s")
    for count in (1, 10, 100, 1000):
        median = statistics.median(seconds(partial(look_up, some(count))) for _ in range(5))
        print(f"look-up of {count:,}: {1000 * median:,.0f} ms")
    if not look_up(ids := some(10))[COLUMNS].equals(scan(ids)[COLUMNS]):
        raise SystemExit("The look-up and the scan differ.")
    sizes = [session.scalar(select(func.sum(func.length(each)))) for each in (DatasetChunk.parquet, SubjectPage.arrow)]
    print(f"stored: {sizes[0] / 1e6:,.0f} MB of chunks, {sizes[1] / 1e6:,.0f} MB of index")
    following = tape(everyone, range(months + 1, months + 2))
    indexed = upload(session, name, following, Change("append"))
    print(f"append of a month: {plain:.2f} s, and with an index {indexed:.2f} s")
    print(f"upsert of a month: {upload(session, name, following, Change('upsert', 'loan_id,month')):.1f} s")
    erase = partial(remove_subjects, session, version.dataset, column="loan_id", ids=some(1))
    print(f"erasure of 1 subject: {seconds(erase) + seconds(session.commit):.1f} s")
    store.delete_dataset(session, name=name)
    session.commit()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--months", type=int, default=60)
    parser.add_argument("--database", help="the URL of an empty database; by default SQLite in a temporary folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        migrate(engine := connect(arguments.database or f"sqlite:///{folder}/benchmark.db"))
        for monthly in (True, False):
            with sessionmaker(engine, expire_on_commit=False)(info={"actor": "benchmark"}) as session:
                measure(session, arguments.rows // arguments.months, arguments.months, monthly=monthly)
        engine.dispose()


if __name__ == "__main__":
    main()
