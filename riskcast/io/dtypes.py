"""The many types of pandas, Arrow and Parquet columns as the few plain ones that the rest of Riskcast reads."""

import json
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import InputError, quote

# From here on a 32-bit float skips whole numbers, and stays as it is so that it can be refused as an id.
_EXACT_IN_FLOAT32 = 2**24
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
# The periods whose labels, such as 2024Q1, are read as their own last days, or as their times of day.
_LABELLED = ("M", "Q-DEC", "Y-DEC", "A-DEC", "D", "h", "H", "min", "T", "s", "S")


def plain(cells: pl.Series) -> pl.Series:
    """A polars column with no extension type, and with short floats as the decimals that they show."""
    if isinstance(cells.dtype, pl.Extension):
        kind, stored = cells.dtype, cells.ext.storage()
        if kind.ext_name() == "pandas.period":
            return _stored_periods(stored, json.loads(kind.ext_metadata() or "{}").get("freq", ""))
        return stored != 0 if kind.ext_name() == "arrow.bool8" else plain(stored)
    if cells.dtype == pl.Float16:
        return pl.Series(cells.name, cells.to_numpy().astype(str)).cast(pl.Float64)
    if cells.dtype == pl.Float32 and not (cells.is_finite() & (cells.abs() >= _EXACT_IN_FLOAT32)).any():
        return cells.cast(pl.String).cast(pl.Float64)
    return cells


def from_pandas(series: Any) -> pl.Series:
    """Converted by hand because `polars.from_pandas` needs pyarrow for any text column."""
    dtype = series.dtype
    arrow = getattr(dtype, "pyarrow_dtype", None)
    if hasattr(dtype, "categories"):
        codes = pl.Series(series.cat.codes.to_numpy())
        levels = from_pandas(dtype.categories.to_series()).extend_constant(None, 1)
        return levels.gather(codes)  # The code of a blank is -1.
    if hasattr(dtype, "fill_value"):
        return from_pandas(series.sparse.to_dense())
    if hasattr(arrow, "index_type"):
        return from_pandas(series.astype(type(dtype)(dtype.pyarrow_dtype.value_type)))
    if dtype.kind == "M" and (arrow is None or hasattr(arrow, "tz")):
        return pl.Series(series.dt.tz_localize(None).to_numpy("datetime64[ms]", na_value=np.datetime64("NaT", "ms")))
    blank = series.isna().to_numpy()
    if dtype.kind in "bifu":
        numpy_dtype = getattr(dtype, "numpy_dtype", dtype)
        values = (
            series.to_numpy(numpy_dtype, na_value=numpy_dtype.type(0)) if blank.any() else series.to_numpy(numpy_dtype)
        )
        cells = pl.Series(values.astype(numpy_dtype.newbyteorder("="), copy=False))
        return plain(cells.set(pl.Series(blank), None) if blank.any() else cells)
    return _from_objects([None if absent else cell for cell, absent in zip(series.tolist(), blank, strict=True)])


def _from_objects(cells: Sequence[Any]) -> pl.Series:
    """A column of one kind of object takes that type. Any other is text, as it would be in a file."""
    kinds = set(map(type, cells)) - {type(None)}

    def only(*allowed: type) -> bool:
        return bool(kinds) and all(issubclass(kind, allowed) for kind in kinds)

    if kinds <= {str}:
        return pl.Series(cells, dtype=pl.String)
    if only(timedelta):
        return pl.Series([None if cell is None else int(cell.total_seconds() * 1000) for cell in cells]).cast(
            pl.Duration("ms")
        )
    if only(datetime):
        return pl.Series([cell and cell.replace(tzinfo=None) for cell in cells], dtype=pl.Datetime("ms"))
    if kinds == {date}:
        return pl.Series(cells, dtype=pl.Date)
    if only(bool, np.bool_):
        return pl.Series([None if cell is None else bool(cell) for cell in cells], dtype=pl.Boolean)
    text = pl.Series([None if cell is None else _text(cell) for cell in cells], dtype=pl.String)
    if bool not in kinds and only(int, float, Decimal, np.integer, np.floating):
        whole = text.str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
        if whole.null_count() == text.null_count() and not any(issubclass(kind, float) for kind in kinds):
            return whole
        # Whole numbers too long for 64 bits are ids, and keep their digits.
        return text if kinds == {int} else text.cast(pl.Float64, strict=False)
    return text


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if isinstance(cell, Decimal):
        return f"{cell:f}"
    if hasattr(cell, "end_time") and cell.freqstr not in _LABELLED:
        return str(cell.end_time.date())
    return str(cell)


def _stored_periods(ordinals: pl.Series, frequency: str) -> pl.Series:
    """pandas writes periods to Parquet as their count from 1970. Each reads as it would from the frame."""
    unit, _, anchor = frequency.partition("-")
    if unit == "D":
        return ordinals.cast(pl.Date)
    if (months := {"M": 1, "Q": 3, "Y": 12, "A": 12}.get(unit)) is None:
        detail = f"Column {quote(ordinals.name)} holds pandas periods of {quote(frequency)}."
        raise InputError("unusable_column", f"{detail} Write their last days, `.dt.end_time`, in their place.")
    last_month = (pl.lit(ordinals) + 1) * months - 1 - _MONTHS.split()[::-1].index(anchor or "DEC")
    end = pl.date(1970 + last_month // 12, last_month % 12 + 1, 1).dt.month_end()
    if frequency in _LABELLED:
        end = end.dt.to_string({1: "%Y-%m", 3: "%YQ%q", 12: "%Y"}[months])
    return pl.select(end.alias(ordinals.name)).to_series()
