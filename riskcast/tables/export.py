"""Results as files."""

import io
import os
from pathlib import Path

import polars as pl


def write_file(frame: pl.DataFrame, path: Path) -> None:
    """Parquet or, for any other ending, CSV."""
    buffer = io.BytesIO()
    if path.suffix.lower() == ".parquet":
        frame.write_parquet(buffer)
    else:
        # An apostrophe keeps a spreadsheet from running a user's text as a formula.
        frame.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1")).write_csv(buffer)
    write_whole(buffer.getvalue(), path)


def write_whole(content: bytes, path: Path) -> None:
    """Written aside and renamed, so that a failure cannot destroy an earlier file."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
