"""A batch's scores or a provision's loans, as chunks of Parquet that last as long as their job."""

import io
from collections.abc import Iterable, Iterator
from typing import Literal

import polars as pl
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast.io.export import as_csv
from riskcast_service.orm.jobs import Job, JobOutput

Format = Literal["parquet", "csv"]
MEDIA_TYPES: dict[Format, str] = {"parquet": "application/octet-stream", "csv": "text/csv"}


def as_chunk(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def add(session: Session, job: Job, chunks: Iterable[bytes]) -> None:
    session.add_all(JobOutput(job_id=job.id, position=index, parquet=chunk) for index, chunk in enumerate(chunks))


def read(session: Session, job: Job) -> list[bytes]:
    return list(session.scalars(select(JobOutput.parquet).filter_by(job_id=job.id).order_by(JobOutput.position)))


def as_file(chunks: list[bytes], kind: Format) -> Iterator[bytes]:
    """Only one chunk at a time is unpacked."""
    if kind == "csv":
        yield from (as_csv(pl.read_parquet(io.BytesIO(chunk)), header=index == 0) for index, chunk in enumerate(chunks))
    else:
        pl.concat([pl.scan_parquet(io.BytesIO(each)) for each in chunks], how="vertical_relaxed").sink_parquet(
            buffer := io.BytesIO()
        )
        yield buffer.getvalue()
