"""Converts any table that the public calls take to a polars frame."""

from collections.abc import Collection, Sequence
from os import PathLike
from typing import Any, Protocol, TypeAlias

import polars as pl

from riskcast.errors import InputError, Notice, quote
from riskcast.io.decimal_mark import with_decimal_mark
from riskcast.io.dtypes import from_pandas, plain
from riskcast.io.files import File, read_path
from riskcast.io.table import DECIMAL, as_text, normalised_name


class PandasFrame(Protocol):
    """A `pandas.DataFrame`, described by its attributes so that pandas need not be installed."""

    @property
    def iloc(self) -> Any: ...

    @property
    def columns(self) -> Any: ...


# A table as the public calls take it: a frame, or a file by its path.
TableSource: TypeAlias = pl.DataFrame | pl.LazyFrame | PandasFrame | str | PathLike[str] | File


def to_frame(
    data: TableSource, named: Collection[str] | None, column_names: Sequence[str] = ()
) -> tuple[pl.DataFrame, list[Notice]]:
    """The frame, and any warnings from reading it. `named` are the columns that will be used, or None for all."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return _from_polars(data.lazy().collect(), named), []
    if isinstance(data, str | PathLike | File):
        return read_path(data if isinstance(data, File) else File(data), named, column_names)
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return _from_pandas(data, named), []
    detail = f"The data is a {type(data).__name__}. Pass a polars or pandas frame, or the path of a file."
    raise InputError("unusable_data", detail)


def concat_files(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Concatenates the rows of several files. A column whose type differs between them becomes text."""
    types: dict[str, set[pl.DataType]] = {}
    for frame in frames:
        for name, dtype in frame.schema.items():
            types.setdefault(name, set()).add(dtype)
    mixed = {name for name, found in types.items() if len(found) > 1}
    parts = [_cast_to_text(frame, mixed.intersection(frame.columns)) for frame in frames]
    # A file that shows no decimal mark takes that of the file before it.
    return pl.concat(parts, how="diagonal", rechunk=True).with_columns(pl.col(DECIMAL).forward_fill())


def _cast_to_text(frame: pl.DataFrame, names: Collection[str]) -> pl.DataFrame:
    if DECIMAL not in frame:
        frame = with_decimal_mark(frame, "." if any(frame[name].dtype.is_numeric() for name in names) else "")
    return frame.with_columns(as_text(frame[name], frame[DECIMAL].first() == ",") for name in names)


def _from_polars(frame: pl.DataFrame, named: Collection[str] | None) -> pl.DataFrame:
    odd = [name for name, dtype in frame.schema.items() if isinstance(dtype, pl.Float32 | pl.Float16 | pl.Extension)]
    if not odd:
        return frame
    wanted = set(map(normalised_name, odd if named is None else named))
    return frame.with_columns(plain(frame[name]) for name in odd if normalised_name(name) in wanted)


def _from_pandas(frame: Any, named: Collection[str] | None) -> pl.DataFrame:
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame.columns])
    wanted = {normalised_name(name) for name in (frame.columns if named is None else named)}
    columns: dict[str, pl.Series] = {}
    for label, series in frame.items():
        name = str(label)
        if normalised_name(name) not in wanted:
            columns[name] = pl.repeat(None, len(frame), eager=True)
        elif name in columns:
            raise InputError("duplicate_column", f"The frame has two columns named {quote(name)}. Keep one.")
        else:
            columns[name] = from_pandas(series)
    return pl.DataFrame(columns)
