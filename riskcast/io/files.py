"""Reads a data file in batches of rows. Its format is detected from its content, not from its name."""

import io
import re
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import chain
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any

import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.io.compression import ZIP, decompressed, peek
from riskcast.io.delimited import read_delimited
from riskcast.io.encoding import read_blocks
from riskcast.io.json_lines import read_json_lines
from riskcast.io.parquet import read_parquet
from riskcast.io.reading import LARGEST_FILE, FileOptions, Reading, ReadState, unreadable
from riskcast.io.table import ADDED, normalised_name
from riskcast.io.workbook import read_workbook

# An .xls workbook and an encrypted xlsx one are both OLE containers.
_OLE_SIGNATURE = rb"\xd0\xcf\x11\xe0"
_UNSUPPORTED = {
    _OLE_SIGNATURE: "an old .xls workbook, or one protected by a password. Save it as xlsx with no password, or as CSV",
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
    """A data file, with options for reading it.

    Pass a `File` in place of a path to override what Riskcast would detect. An option that does not apply to the
    file's format is ignored. The file is not opened until it is used.

    Parameters
    ----------
    path : str or path-like
        The file, which may be compressed with gzip or zip.
    format : {"csv", "xlsx", "parquet", "jsonl"}, optional
        By default it is detected from the content, not from the name. "csv" covers any delimited text.
    member : str, optional
        The file to take from a zip archive that holds several.
    sheet : str, optional
        The name of the sheet to take from a workbook.
    encoding : str, optional
        A text file's encoding, such as "cp1252".
    separator : str, optional
        What separates the cells of delimited text: one punctuation mark, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark of numbers that are written as text.
    header_row : int, optional
        The row that names the columns, counted from 1, or 0 if there is none.
    column_names : sequence of str, optional
        For a file with no header row, the names of all its columns, in order. They win over a spec's `column_names`.
    layout : str, optional
        The published layout that names the columns: "fannie_mae", "fannie_mae_performance", "fannie_mae_acquisition",
        "freddie_mac_servicing" or "freddie_mac_origination". By default one is recognised from the file's values.

    Raises
    ------
    InputError
        If an option has a value that is not allowed.

    Examples
    --------
    >>> from pathlib import Path
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     path = Path(folder, "visits.txt")
    ...     examples.pbc().write_csv(path, separator=";", decimal_comma=True)
    ...     file = riskcast.File(path, separator=";", decimal=",")
    ...     riskcast.check(file, examples.pbc_spec()).data.subjects
    312
    """

    path: str | PathLike[str]

    def _on_read(self, reading: Reading) -> None:
        """A hook that is called once the file is read. The command line overrides it to print how."""


def read_path(
    file: File, named: Collection[str] | None, column_names: Sequence[str] = ()
) -> tuple[pl.DataFrame, list[Notice]]:
    """Columns that are not `named` are blank, and take up no memory. `column_names` are those of a spec."""
    if column_names and not (file.column_names or file.layout):
        file = replace(file, column_names=column_names)
    state = ReadState(file)
    with ExitStack() as files:
        try:
            stream: IO[bytes] = files.enter_context(Path(file.path).open("rb"))
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise unreadable(f"Cannot open {fspath(file.path)!r}: {cause}. Check the path.") from error
        if not stream.seekable():
            pipe, stream = stream, files.enter_context(TemporaryFile())
            shutil.copyfileobj(pipe, stream)
        frame = _concat_batches(read_batches(stream, state), named)
    file._on_read(state.reading)
    return frame, state.notices


def read_file(content: bytes, *, limit: int = LARGEST_FILE, **options: Any) -> tuple[pl.DataFrame, list[Notice]]:
    state = ReadState(FileOptions(**options), limit)
    return _concat_batches(read_batches(io.BytesIO(content), state), None), state.notices


def read_batches(stream: IO[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    """An error may be raised after any number of batches, so store nothing until the last has come."""
    height = 0
    with decompressed(stream, state) as content:
        for batch in _read_format(content, state):
            height += batch.height
            if batch.height:
                yield batch
    if not height:
        raise InputError("no_rows", "The file has column names but no rows. Export it again with its data.")


def _read_format(stream: IO[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    head = peek(stream)
    reading, named = state.reading, state.options.format
    if not head:
        raise unreadable("The file is empty, so it holds no table. Export it again.")
    for signature, kind in _UNSUPPORTED.items():
        if named != "csv" and re.match(signature, head, re.DOTALL):
            raise unreadable(f"The file is {kind}.")
    if named == "xlsx" or (not named and head.startswith(ZIP)):
        reading.format = "xlsx"
        return read_workbook(stream, state)
    if named == "parquet" or (not named and head.startswith((b"PAR1", b"PARE")) and b"\0" in head):
        reading.format = "parquet"
        return read_parquet(stream, state)
    blocks = read_blocks(stream, state)
    first = next(blocks, b"")
    reading.format = named or ("jsonl" if _JSON.match(first[:4096]) else "csv")
    return (read_delimited if reading.format == "csv" else read_json_lines)(chain([first], blocks), state)


def _concat_batches(batches: Iterator[pl.DataFrame], named: Collection[str] | None) -> pl.DataFrame:
    wanted = {normalised_name(name) for name in (*(named or ()), *ADDED)}
    parts = []
    for batch in batches:
        unread = [name for name in batch.columns if named is not None and normalised_name(name) not in wanted]
        parts.append(batch.with_columns(pl.lit(None).alias(name) for name in unread))
    return pl.concat(parts, how="diagonal", rechunk=True)
