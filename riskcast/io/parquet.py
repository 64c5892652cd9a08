"""Parquet, a batch of rows at a time and with its columns' own types."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import polars as pl

from riskcast.errors import InputError
from riskcast.io.marks import with_mark
from riskcast.io.parquet_pages import page_sizes
from riskcast.io.reading import CELLS_PER_BATCH, RESERVED, ReadState, check_width, unreadable

_BYTES_PER_CELL = 8
_LARGEST_AT_ONCE = 2**28


def read_parquet(stream: IO[bytes], intake: ReadState) -> Iterator[pl.DataFrame]:
    intake.reading.decimal = intake.options.decimal
    with _refusing_damage():
        _check_pages(stream, intake)
    with _refusing_damage(), _for_polars(stream) as source:
        schema = {
            name: dtype for name, dtype in pl.read_parquet_schema(source).items() if not name.startswith(RESERVED)
        }
        check_width(len(schema))
        height = pl.scan_parquet(source).select(pl.len()).collect().item() if schema else 0
        intake.check_size(height * len(schema) * _BYTES_PER_CELL)
        # No model can use a list, and one cell of it may be of any size. It keeps its name and type alone.
        flat = [pl.selectors.by_name(name) for name, dtype in schema.items() if not dtype.is_nested()]
        if not flat:
            raise unreadable("The Parquet file has no column of numbers, dates or text. Write one value to a cell.")
        step, text_size = 1 + CELLS_PER_BATCH // len(schema), 0
        for start in range(0, height, step):
            rows = pl.scan_parquet(source).select(flat).slice(start, step).collect()
            rows = rows.cast({pl.selectors.categorical() | pl.selectors.enum(): pl.String})
            # A long text is stored once, however many rows hold it.
            size = sum(_text_size(column) for column in rows)
            intake.check_size(text_size := text_size + size)
            _check_piece(size)
            blank = pl.repeat(None, rows.height, eager=True)
            rows = pl.DataFrame(
                [rows[name] if name in rows else blank.cast(schema[name]).alias(name) for name in schema]
            )
            yield with_mark(rows, intake.options.decimal) if intake.options.decimal else rows


def _check_pages(stream: IO[bytes], intake: ReadState) -> None:
    total = 0
    for size in page_sizes(stream):
        intake.check_size(total := total + size)
        _check_piece(size)


def _check_piece(size: int) -> None:
    if size > _LARGEST_AT_ONCE:
        detail = f"A part of the Parquet file holds over {_LARGEST_AT_ONCE:,} bytes once unpacked."
        raise InputError("too_large", f"{detail} Drop columns of long text, or write smaller row groups.")


def _text_size(column: pl.Series) -> int:
    is_text = column.dtype in (pl.String, pl.Binary)
    return int(column.cast(pl.Binary).bin.size().cast(pl.Int64).sum()) if is_text else 0


@contextmanager
def _for_polars(stream: IO[bytes]) -> Iterator[IO[bytes] | bytes]:
    """Polars reads a plain file where it lies, and any other kind of stream into memory."""
    if isinstance(stream, io.BytesIO):
        yield stream.getvalue()
        return
    descriptor = stream.fileno()
    stream.flush()
    with open(descriptor, "rb", buffering=0, closefd=False) as file:
        file.seek(0)
        yield file


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        raise unreadable("The Parquet file is damaged, encrypted or cut short. Write it again.") from error
