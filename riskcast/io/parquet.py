"""Reads Parquet in batches of rows, keeping the columns' types."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import polars as pl

from riskcast.errors import InputError
from riskcast.io.decimal_mark import with_decimal_mark
from riskcast.io.dtypes import plain
from riskcast.io.parquet_pages import page_sizes
from riskcast.io.reading import CELLS_PER_BATCH, RESERVED, ReadState, check_width, unreadable

_BYTES_PER_CELL = 8
_MAX_PART_BYTES = 2**28
# Elsewhere, each call of polars reads a file object to its end, and leaves it there.
_SCANS_IN_PLACE = os.name == "posix"
# What is valid in Parquet but beyond polars, by the words of polars' error.
_UNSUPPORTED = {
    "not yet supported": "stores a column in a rare encoding, such as byte-stream split for decimals. "
    "Write it again with the default encodings",
    "precision must be": "has decimals of over 38 digits. Write them with fewer, or as floats",
    "parse time zone": "has times whose zone is an offset such as +05:30. Write them with a named zone, or with none",
}


def read_parquet(stream: IO[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    state.reading.decimal = state.options.decimal
    with _translate_errors():
        _check_pages(stream, state)
    with _translate_errors(), _polars_source(stream) as source:
        schema = {
            name: dtype.ext_storage() if isinstance(dtype, pl.Extension) else dtype
            for name, dtype in pl.read_parquet_schema(source).items()
            if not name.startswith(RESERVED)
        }
        check_width(len(schema))
        height = pl.scan_parquet(source).select(pl.len()).collect().item() if schema else 0
        state.check_size(height * len(schema) * _BYTES_PER_CELL)
        # No model can use a list, and one cell of it may be of any size. It keeps its name and type alone.
        flat = [pl.selectors.by_name(name) for name, dtype in schema.items() if not dtype.is_nested()]
        if not flat:
            raise unreadable("The Parquet file has no column of numbers, dates or text. Write one value to a cell.")
        batch_rows = 1 + CELLS_PER_BATCH // len(schema)
        text_size = 0
        for start in range(0, height, batch_rows):
            rows = pl.scan_parquet(source).select(flat).slice(start, batch_rows).collect()
            rows = pl.DataFrame([plain(column) for column in rows])
            rows = rows.cast({pl.selectors.categorical() | pl.selectors.enum(): pl.String})
            # The pages understate text: a dictionary stores each value once, however many rows hold it.
            size = sum(_text_size(column) for column in rows)
            text_size += size
            state.check_size(text_size)
            _check_part(size)
            blank = pl.repeat(None, rows.height, eager=True)
            rows = pl.DataFrame(
                [rows[name] if name in rows else blank.cast(schema[name]).alias(name) for name in schema]
            )
            yield with_decimal_mark(rows, state.options.decimal) if state.options.decimal else rows


def _check_pages(stream: IO[bytes], state: ReadState) -> None:
    total = 0
    for size in page_sizes(stream):
        total += size
        state.check_size(total)
        _check_part(size)


def _check_part(size: int) -> None:
    if size > _MAX_PART_BYTES:
        detail = f"A part of the Parquet file holds over {_MAX_PART_BYTES:,} bytes once unpacked."
        raise InputError("too_large", f"{detail} Drop columns of long text, or write smaller row groups.")


def _text_size(column: pl.Series) -> int:
    is_text = column.dtype in (pl.String, pl.Binary)
    return int(column.cast(pl.Binary).bin.size().cast(pl.Int64).sum()) if is_text else 0


@contextmanager
def _polars_source(stream: IO[bytes]) -> Iterator[IO[bytes] | bytes]:
    """On Unix, polars scans a plain file in place. It would copy any other stream into memory for each call."""
    if isinstance(stream, io.BytesIO) or not _SCANS_IN_PLACE:
        stream.seek(0)
        yield stream.read()
        return
    descriptor = stream.fileno()
    stream.flush()
    with open(descriptor, "rb", buffering=0, closefd=False) as file:
        file.seek(0)
        yield file


@contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        causes = (cause for words, cause in _UNSUPPORTED.items() if words in str(error).lower())
        cause = next(causes, "is damaged, encrypted or cut short. Write it again")
        raise unreadable(f"The Parquet file {cause}.") from error
