"""A batch's scores or a provision's loans, as chunks of Parquet that last until they are pruned or their job goes."""

import io
from collections.abc import Iterable, Iterator
from typing import Literal

import polars as pl
from sqlalchemy import func, insert, select
from sqlalchemy.orm import Session

from riskcast_service.orm.jobs import Job, JobOutput

Format = Literal["parquet", "csv"]
# A download holds one chunk, and an erasure rewrites one.
_CELLS_PER_CHUNK = 1_000_000


def rows_per_chunk(columns: int) -> int:
    return max(1, _CELLS_PER_CHUNK // columns)


def as_chunk(frame: pl.DataFrame) -> bytes:
    frame.write_parquet(buffer := io.BytesIO())
    return buffer.getvalue()


def as_chunks(frame: pl.DataFrame) -> Iterator[bytes]:
    return map(as_chunk, frame.iter_slices(rows_per_chunk(frame.width)))


def add(session: Session, job: Job, chunks: Iterable[bytes]) -> None:
    for position, chunk in enumerate(chunks):
        session.execute(insert(JobOutput), {"job_id": job.id, "position": position, "parquet": chunk})


def sizes(session: Session, *, job_id: str) -> dict[int, int]:
    """Each chunk's bytes, by its position and in order."""
    query = select(JobOutput.position, func.length(JobOutput.parquet)).filter_by(job_id=job_id)
    return dict(session.execute(query.order_by(JobOutput.position)).all())
