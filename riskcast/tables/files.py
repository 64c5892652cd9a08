"""A user's file, told apart by its content and not by its name."""

import gzip
import io
import zlib
from dataclasses import KW_ONLY, dataclass
from os import PathLike

import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.tables.delimited import read_delimited
from riskcast.tables.encoding import to_utf8
from riskcast.tables.numbers import DecimalMark
from riskcast.tables.table import ADDED

LARGEST_FILE = 2**31
_KEPT_UNCOUNTED = 2**28
_BYTES_PER_CELL = 4


@dataclass(frozen=True)
class File:
    """A CSV or Parquet file, with what a bare path would leave Riskcast to work out."""

    path: str | PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    decimal: DecimalMark | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError("invalid_request", '`decimal` must be "." or ",".')


def read_file(
    content: bytes, *, encoding: str | None = None, decimal: DecimalMark | None = None, limit: int = LARGEST_FILE
) -> tuple[pl.DataFrame, list[Notice]]:
    """CSV, gzipped CSV or Parquet as a frame. `limit` bounds the size after decompression, in bytes."""
    if content.startswith(b"\x1f\x8b"):
        content = _gunzip(content, limit)
    _check_size(len(content), limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("unreadable_file", "The file is a workbook or a zip archive. Save it as CSV or Parquet.")
    notices: list[Notice] = []
    if content.startswith(b"PAR1") and b"\x00" in content:
        frame = _read_parquet(content, limit)
    else:
        content, guess = to_utf8(content, encoding)
        frame, notices = read_delimited(content, decimal)
        if guess:
            detail = f"The file is not UTF-8 and was read as {guess}. If accents look wrong, name its `encoding`."
            notices.append(Notice("encoding_guessed", detail))
    if frame.is_empty():
        raise InputError("no_rows", "The file has column names but no rows. Export it again with its data.")
    return frame, notices


def _gunzip(content: bytes, limit: int) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as archive:
            pieces, size = [], 0
            while piece := archive.read(2**24):
                size += len(piece)
                _check_size(size, limit)
                # A file that proves too large must not have filled the memory first.
                if size <= _KEPT_UNCOUNTED:
                    pieces.append(piece)
            if size > _KEPT_UNCOUNTED:
                archive.seek(0)
                return archive.read(size)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError("unreadable_file", "The gzip file is damaged or cut short. Compress it again.") from error
    return b"".join(pieces)


def _read_parquet(content: bytes, limit: int) -> pl.DataFrame:
    try:
        scan = pl.scan_parquet(io.BytesIO(content))
        _check_size(scan.select(pl.len()).collect().item() * len(scan.collect_schema()) * _BYTES_PER_CELL, limit)
        return pl.DataFrame([column for column in scan.collect() if column.name not in ADDED])
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise InputError("unreadable_file", "The Parquet file is damaged or cut short. Write it again.") from error


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        detail = f"The file holds more than the limit of {limit:,} bytes once unpacked. Split it, or drop columns."
        raise InputError("too_large", detail)
