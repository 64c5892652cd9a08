"""A job's chunks as one file, streamed. While the client reads, a download holds one chunk and no connection."""

import asyncio
import io
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import polars as pl
import structlog
from fastapi import Response
from polars.exceptions import PanicException
from sqlalchemy import Engine, LargeBinary, func, select
from sqlalchemy.orm import Session

from riskcast.io.export import as_csv
from riskcast.io.parquet_concat import MAGIC, TRAILER_BYTES, concat_parquet, footer_size
from riskcast_service.errors import ConflictError, HttpError
from riskcast_service.jobs import outputs
from riskcast_service.orm.jobs import Job, JobOutput
from riskcast_service.overload.downloads import DownloadResponse

Piece = bytes | memoryview
# A client that ignores the broken connection keeps what it got. With this last line, CSV readers refuse that.
INTERRUPTED = b'"The download was interrupted, so this file is not whole. Download it again.'
_CELLS_PER_PIECE, _BYTES_PER_PIECE = 100_000, 2**20
# Downloads take turns on threads of their own, so that no number of them can use up those of other requests.
_THREADS = ThreadPoolExecutor(2, "download")
log = structlog.get_logger()


def respond(session: Session, job: Job, name: str, format: outputs.Format) -> Response:
    if job.outputs_pruned_at:
        detail = (
            f"This job's {name} were deleted on {job.outputs_pruned_at:%Y-%m-%d}, and only its totals are kept. "
            f"To get them again, start another {job.kind} with the same `snapshot` and `dataset_version`."
        )
        raise HttpError(410, "outputs_pruned", detail)
    stored = _StoredOutput(session.get_bind().engine, job.id, outputs.sizes(session, job_id=job.id))
    if not stored.sizes:
        raise _changed()
    # The request's connection is given back first, so that no download needs two.
    session.commit()
    headers = {"Content-Disposition": f'attachment; filename="{name}-{job.id}.{format}"'}
    if format == "csv":
        return DownloadResponse(_send(_csv(stored), INTERRUPTED), headers=headers, media_type="text/csv")
    pieces = concat_parquet(_of_one_schema(stored, stored.schema()))
    return DownloadResponse(_send(pieces, b""), headers=headers, media_type="application/octet-stream")


@dataclass(frozen=True)
class _StoredOutput:
    engine: Engine
    job_id: str
    sizes: dict[int, int]
    """When the download began. A chunk that has gone since, or has been rewritten to another size, ends it."""

    def __iter__(self) -> Iterator[bytes]:
        return map(self._fetch, self.sizes, self.sizes.values())

    def schema(self) -> pl.Schema:
        """One that fits every chunk: the landmarks may be whole numbers in one and not in the next."""
        footers = (self._fetch(at, footer_size(self._fetch(at, TRAILER_BYTES))) for at in self.sizes)
        empty = [pl.DataFrame(schema=pl.read_parquet_schema(MAGIC + footer)) for footer in footers]
        return pl.concat(empty, how="vertical_relaxed").schema

    def _fetch(self, position: int, last_bytes: int) -> bytes:
        size = self.sizes[position]
        query = select(func.substr(JobOutput.parquet, size - last_bytes + 1, type_=LargeBinary)).where(
            JobOutput.job_id == self.job_id, JobOutput.position == position, func.length(JobOutput.parquet) == size
        )
        with self.engine.connect() as connection:
            if (content := connection.scalar(query)) is None:
                raise _changed()
        return content


def _changed() -> ConflictError:
    return ConflictError("conflict", "The file has just been deleted, or has had a subject erased. Try again.")


def _frames(chunk: bytes) -> Iterator[pl.DataFrame]:
    """At least one. The first release stored far larger chunks, which are unpacked a part at a time."""
    rows = pl.scan_parquet(chunk)
    step = outputs.rows_per_chunk(len(rows.collect_schema()))
    for first in range(0, rows.select(pl.len()).collect().item() or 1, step):
        yield rows.slice(first, step).collect()


def _csv(stored: _StoredOutput) -> Iterator[Piece]:
    frames = (frame for chunk in stored for frame in _frames(chunk))
    for index, frame in enumerate(frames):
        if index == 0:
            yield as_csv(frame.clear())
        for part in frame.iter_slices(max(1, _CELLS_PER_PIECE // frame.width)):
            yield as_csv(part, header=False)


def _of_one_schema(stored: _StoredOutput, schema: pl.Schema) -> Iterator[bytes]:
    for chunk in stored:
        if pl.read_parquet_schema(io.BytesIO(chunk)) == schema:
            yield chunk
        else:
            yield from (outputs.as_chunk(frame.cast(schema)) for frame in _frames(chunk))


async def _send(pieces: Iterator[Piece], on_failure: bytes) -> AsyncIterator[Piece]:
    """An error makes the server close the connection with the body unfinished, which clients report."""
    try:
        while (piece := await asyncio.wrap_future(_THREADS.submit(next, pieces, None))) is not None:
            # The server copies what it is given, and waits for the client only between pieces.
            for start in range(0, len(piece), _BYTES_PER_PIECE):
                yield bytes(piece[start : start + _BYTES_PER_PIECE])
    except (Exception, PanicException):
        log.warning("download_interrupted")
        yield on_failure
        raise
