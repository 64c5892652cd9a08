"""Whatever a library user holds, as a polars frame."""

from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from riskcast.errors import InputError, Notice, quote
from riskcast.tables.files import File, read_file
from riskcast.tables.table import DECIMAL, loosely, readable


def to_frame(data: Any, named: Collection[str]) -> tuple[pl.DataFrame, list[Notice]]:
    """A polars or pandas frame, or a file's path. `named` are the columns that will be read."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy().collect(), []
    if isinstance(data, str | PathLike | File):
        file = data if isinstance(data, File) else File(data)
        return read_file(Path(file.path).read_bytes(), encoding=file.encoding, decimal=file.decimal)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return _from_pandas(data, named), []
    detail = f"The data is a {type(data).__name__}. Pass a polars or pandas frame, or the path of a file."
    raise InputError("unusable_data", detail)


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Rows of several files together. A column whose type differs between them becomes text."""
    names = dict.fromkeys(name for frame in frames for name in frame.columns)
    mixed = {name for name in names if len({frame[name].dtype for frame in frames if name in frame}) > 1}
    parts = []
    for frame in frames:
        columns = [_as_text(column) if column.name in mixed else column for column in frame]
        typed = [pl.repeat(".", frame.height, eager=True).alias(DECIMAL)] if DECIMAL not in frame else []
        parts.append(pl.DataFrame(columns + typed))
    # A file that shows no decimal mark takes that of the file before it.
    return pl.concat(parts, how="diagonal").with_columns(pl.col(DECIMAL).forward_fill())


def _as_text(column: pl.Series) -> pl.Series:
    text = readable(column).cast(pl.String)
    # An id stored as 7.0 in one file is the 7 of another.
    return text.str.replace(r"\.0+$", "").replace("NaN", None) if column.dtype.is_numeric() else text


def _from_pandas(frame: Any, named: Collection[str]) -> pl.DataFrame:
    """Converted by hand because `polars.from_pandas` needs pyarrow for any text column."""
    wanted = {loosely(name) for name in named}
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    columns: dict[str, pl.Series] = {}
    for label, series in frame.items():
        name = str(label)
        if loosely(name) not in wanted:
            columns[name] = pl.repeat(None, len(frame), eager=True)
        elif name in columns:
            raise InputError("duplicate_column", f"The frame has two columns named {quote(name)}. Keep one.")
        else:
            columns[name] = _from_pandas_series(series)
    return pl.DataFrame(columns)


def _from_pandas_series(series: Any) -> pl.Series:
    if series.dtype.kind == "M" and (stamps := series.dt.tz_localize(None).to_numpy()).dtype.kind == "M":
        return pl.Series(stamps.astype("datetime64[ms]"))
    if series.dtype.kind in "bifu" and (series.dtype.kind == "f" or not series.hasnans):
        return pl.Series(series.to_numpy(na_value=float("nan")) if series.hasnans else series.to_numpy())
    cells = zip(series.astype(object), series.isna(), strict=True)
    return pl.Series([None if blank else str(cell) for cell, blank in cells], dtype=pl.String)
