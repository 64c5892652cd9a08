"""A user's file, told apart by its content and not by its name, and read a batch of rows at a time."""

import io
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.io.delimited import read_delimited
from riskcast.io.encoding import read_blocks
from riskcast.io.json_lines import read_json_lines
from riskcast.io.packing import ZIP, head_of, unpacked
from riskcast.io.parquet import read_parquet
from riskcast.io.reading import LARGEST_FILE, FileOptions, Reading, ReadState, unreadable
from riskcast.io.table import ADDED, normalised_name
from riskcast.io.workbook import read_workbook

# Both are kept in the same kind of container, and look alike from outside.
_OLD_OR_LOCKED = rb"\xd0\xcf\x11\xe0"
_UNSUPPORTED = {
    _OLD_OR_LOCKED: "an old .xls workbook, or one protected by a password. Save it as xlsx with no password, or as CSV",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "not gzip or zip alone. Unpack it",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS data set. Export it as CSV",
    rb"RD[AX][23]\n|X\n\0\0\0": "saved R data. Export it as CSV or Parquet",
    rb"<stata_dta>|\$FL[23]@": "a Stata or SPSS data set. Export it as CSV",
    rb"ARROW1\0|FEA1\0": "in Arrow's Feather format. Write it as Parquet",
    rb"%PDF-": "a PDF document. Export its table as CSV or xlsx",
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:\?xml|!doctype|html|table)\b)": "a web page or XML. Save it as xlsx or CSV",
}
_JSON = re.compile(rb'\s*(?:\[\s*)?\{\s*(?:"(?:[^"\\]|\\.)*"\s*:|\})')


@dataclass(frozen=True)
class File(FileOptions):
    """A data file, with what a bare path would leave Riskcast to work out.

    `format` is "csv", "xlsx", "parquet" or "jsonl". `member` is a file in a zip archive, and `sheet` a sheet's name.
    `separator` is one mark, "tab" or "space"; `decimal` is "." or ","; and `header_row` counts from 1.
    """

    path: str | PathLike[str]

    def _tell(self, reading: Reading) -> None:
        """For the command line, which says how each file was read."""


def read_path(file: File, named: Collection[str] | None) -> tuple[pl.DataFrame, list[Notice]]:
    """Columns that are not `named` are blank, and take up no memory."""
    intake = ReadState(file)
    with ExitStack() as files:
        try:
            stream: IO[bytes] = files.enter_context(Path(file.path).open("rb"))
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise unreadable(f"Cannot open {fspath(file.path)!r}: {cause}. Check the path.") from error
        if not stream.seekable():
            pipe, stream = stream, files.enter_context(TemporaryFile())
            shutil.copyfileobj(pipe, stream)
        frame = _gather(read_batches(stream, intake), named)
    file._tell(intake.reading)
    return frame, intake.notices


def read_file(content: bytes, *, limit: int = LARGEST_FILE, **options: Any) -> tuple[pl.DataFrame, list[Notice]]:
    intake = ReadState(FileOptions(**options), limit)
    return _gather(read_batches(io.BytesIO(content), intake), None), intake.notices


def read_batches(stream: IO[bytes], intake: ReadState) -> Iterator[pl.DataFrame]:
    """A refusal may come after any number of batches, so keep nothing until the last."""
    height = 0
    with unpacked(stream, intake) as content:
        for batch in _read_format(content, intake):
            height += batch.height
            if batch.height:
                yield batch
    if not height:
        raise InputError("no_rows", "The file has column names but no rows. Export it again with its data.")


def _read_format(stream: IO[bytes], intake: ReadState) -> Iterator[pl.DataFrame]:
    head, reading, named = head_of(stream), intake.reading, intake.options.format
    if not head:
        raise unreadable("The file is empty, so it holds no table. Export it again.")
    for signature, kind in _UNSUPPORTED.items():
        if named != "csv" and re.match(signature, head, re.DOTALL):
            raise unreadable(f"The file is {kind}.")
    if named == "xlsx" or (not named and head.startswith(ZIP)):
        reading.format = "xlsx"
        return read_workbook(stream, intake)
    if named == "parquet" or (not named and head.startswith((b"PAR1", b"PARE")) and b"\0" in head):
        reading.format = "parquet"
        return read_parquet(stream, intake)
    blocks = read_blocks(stream, intake)
    first = next(blocks, b"")
    reading.format = named or ("jsonl" if _JSON.match(first[:4096]) else "csv")
    return (read_delimited if reading.format == "csv" else read_json_lines)(chain([first], blocks), intake)


def _gather(batches: Iterator[pl.DataFrame], named: Collection[str] | None) -> pl.DataFrame:
    wanted = {normalised_name(name) for name in (*(named or ()), *ADDED)}
    parts = []
    for batch in batches:
        unread = [name for name in batch.columns if named is not None and normalised_name(name) not in wanted]
        parts.append(batch.with_columns(pl.lit(None).alias(name) for name in unread))
    return pl.concat(parts, how="diagonal", rechunk=True)
