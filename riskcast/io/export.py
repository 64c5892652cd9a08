"""Writes results to files."""

import io
import os
from pathlib import Path

import polars as pl


def write_file(frame: pl.DataFrame, path: Path) -> None:
    """Writes Parquet if the path ends in .parquet, and otherwise CSV."""
    if path.suffix.lower() != ".parquet":
        return write_atomically(as_csv(frame), path)
    frame.write_parquet(buffer := io.BytesIO())
    return write_atomically(buffer.getvalue(), path)


def as_csv(frame: pl.DataFrame, *, header: bool = True) -> bytes:
    """An apostrophe keeps a spreadsheet from running a user's text as a formula."""
    safe = frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
    return safe.write_csv(include_header=header).encode()


def write_atomically(content: bytes, path: Path) -> None:
    """Writes a temporary file and renames it, so that a failure cannot destroy an earlier file."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
