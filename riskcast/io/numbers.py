"""Cells as numbers, however they are spelt: `12.5%`, `$1,200.50`, `1.200,50`, `(300)`."""

import math
import re
import struct
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import polars as pl

from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats
from riskcast.numerics.kernels import Floats1, Kernel
from riskcast.spec.codes import BLANKS as BLANKS

DecimalMark = Literal[".", ","]

# Squares and sums of anything smaller stay finite.
LARGEST = 1e100

_FIRST_CELLS = 200
_SET_DECIMAL = 'For a file, set `decimal` to "." or ",".'
_TRUTHS = {"true": "1", "false": "0"}
_NUMBER_TYPES = frozenset({int, float, bool})
_PLAIN_TYPES = _NUMBER_TYPES | {str, type(None)}
_PLAIN_NUMERAL = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_UNITS = r"[$€£¥₹%]|\b(?:usd|eur|gbp|chf)\b"
_SPELLINGS: dict[DecimalMark, str] = {
    ".": r"^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$",
    ",": r"^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?|,\d+)(?:e[+-]?\d+)?$",
}


def read_numbers(column: Column, hint: str = 'for a column of labels, set "kind": "category"') -> Floats:
    """The column as floats, with NaN for a blank. `hint` is offered when a cell is not a number."""
    cells = column.cells
    if isinstance(cells, list) and (plain := plain_numbers(cells)) is not None:
        return plain
    if isinstance(cells, pl.Series) and (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        values = cells.cast(pl.Float64).to_numpy()
    else:
        values = _parse(column, hint)
    if (huge := np.abs(values) > LARGEST).any():
        raise column.refuse("not_finite", huge, "is infinite or beyond 1e100", "Correct or blank these cells.")
    return values


def plain_numbers(cells: list[Any]) -> Floats | None:
    """Cells of JSON rows as numbers, if each is a number, null, or digits with at most a point and a minus sign."""
    if not _PLAIN_TYPES.issuperset(kinds := set(map(type, cells))):
        return None
    if not kinds <= _NUMBER_TYPES:
        if not all(_PLAIN_NUMERAL.fullmatch(cell) for cell in cells if type(cell) is str):
            return None
        cells = [math.nan if cell is None else float(cell) if type(cell) is str else cell for cell in cells]
    try:
        values = np.frombuffer(bytearray(struct.pack(f"{len(cells)}d", *cells)))
    except (OverflowError, struct.error):
        return None
    return None if has_huge(values) else values


@Kernel
def has_huge(values: Floats1) -> bool:
    found = False
    for value in values:
        found |= abs(value) > LARGEST
    return found


def certain_numbers(text: pl.Series, mark: str | None) -> pl.Series | None:
    """The cells as numbers, if each is a blank or so plain that no other cell or file could change its reading.

    `mark` is their file's decimal mark, and None if it is to be that of an earlier file.
    """
    # The first cells turn most columns of text away at little cost.
    if len(text) > _FIRST_CELLS and certain_numbers(text.head(_FIRST_CELLS), mark) is None:
        return None
    if (values := text.cast(pl.Int64, strict=False)).null_count() > text.null_count() and mark is not None:
        plain = text.set(~text.str.contains(r"^-?[0-9]+(?:,[0-9]+)?$").fill_null(True), None) if mark == "," else text
        plain = plain.str.replace(",", ".", literal=True) if mark == "," else plain
        if (floats := plain.cast(pl.Float64, strict=False)).null_count() < values.null_count():
            values = floats
    if values.null_count() == text.null_count():
        return values
    return values if text.filter(values.is_null()).str.to_lowercase().is_in(BLANKS).all() else None


def not_numbers(column: Column) -> Flags:
    """The cells that are neither numbers nor blanks."""
    text = _without_blanks(_as_text(column))
    fits = spelt_with(text)
    return (text.is_not_null() & ~fits["."] & ~fits[","]).to_numpy()


def percentages(column: Column) -> Flags | None:
    """The cells that have a % sign, if any has."""
    cells = column.cells
    if isinstance(cells, list):
        found = np.array([isinstance(cell, str) and "%" in cell for cell in cells])
    elif cells.dtype == pl.String:
        found = cells.str.contains("%", literal=True).fill_null(False).to_numpy()
    else:
        return None
    return found if found.any() else None


def refuse_open_points(column: Column) -> None:
    """For cells of unknown origin that may follow a decimal-comma file, where `1.200` is twelve hundred."""
    cells = column.cells
    if cells.dtype == pl.String if isinstance(cells, pl.Series) else any(isinstance(cell, str) for cell in cells):
        text = _as_text(column)
        fits = spelt_with(text)
        doubtful = (fits["."] & fits[","] & text.str.contains(".", literal=True)).to_numpy() & ~_settled(column)
        if doubtful.any() and not marks_shown(fits):
            problem = "may use the point for thousands, as the fitted data did"
            raise column.refuse("ambiguous_number", doubtful, problem, f"Send numbers, not text. {_SET_DECIMAL}")


def without_mark(numeral: str) -> str:
    """1.25 as 125e-2, which reads the same under either decimal mark."""
    sign, digits, exponent = Decimal(numeral).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}" if "." in numeral else numeral


def spelt_with(text: pl.Series) -> dict[DecimalMark, pl.Series]:
    """For each decimal mark, which cells are numbers when read with it."""
    bare = _bare(text)
    return {mark: bare.str.contains(f"(?-u){pattern}").fill_null(False) for mark, pattern in _SPELLINGS.items()}


def marks_shown(fits: dict[DecimalMark, pl.Series]) -> set[DecimalMark]:
    """The marks that some cell can only be read with."""
    either = fits["."] & fits[","]
    return {mark for mark, fit in fits.items() if (fit & ~either).any()}


def _bare(text: pl.Series) -> pl.Series:
    """Digits, sign and marks, without units, spaces between thousands, or accountants' minus signs."""
    return (
        text.str.to_lowercase()
        .str.replace_all(_UNITS, "")
        .str.replace_all("−", "-", literal=True)
        .str.strip_chars()
        .str.replace_all(r"[\s'’](\d{3})\b", "$1")
        .str.replace(r"^\(\s*(.*?)\s*\)$", "-$1")
        .str.replace(r"^(.*\d)-$", "-$1")
        .str.replace(r"^-\s+", "-")
    )


def _as_text(column: Column) -> pl.Series:
    if isinstance(column.cells, pl.Series):
        return column.cells.alias("").cast(pl.String)
    return pl.Series([None if cell is None else _spelling(cell) for cell in column.scalars()], dtype=pl.String)


def _spelling(cell: object) -> str:
    """The point in a JSON number is a decimal point, whatever the text around it uses."""
    return (
        without_mark(str(cell))
        if isinstance(cell, float | Decimal)
        else str(cell).encode(errors="backslashreplace").decode()
    )


def _settled(column: Column) -> Flags:
    """Where a cell's file has a known decimal mark."""
    if column.decimal_comma is None or column.decimal_point is None:
        return np.zeros(len(column.cells), dtype=bool)
    return column.decimal_comma | column.decimal_point


def _parse(column: Column, hint: str) -> Floats:
    text = _as_text(column)
    may_be_plain = column.decimal_comma is None or not column.decimal_comma.any()
    one_mark = may_be_plain or (column.decimal_comma is not None and column.decimal_comma.all())
    if one_mark and (certain := certain_numbers(text, "" if may_be_plain else ",")) is not None:
        return certain.cast(pl.Float64).to_numpy()
    text = _without_blanks(text)
    if may_be_plain and (plain := text.cast(pl.Float64, strict=False)).null_count() == text.null_count():
        return plain.to_numpy()
    return _parse_formatted(column, text, hint)


def _without_blanks(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars().str.to_lowercase().replace(_TRUTHS)
    return text.set(text.is_in(BLANKS).fill_null(False), None)


def _parse_formatted(column: Column, text: pl.Series, hint: str) -> Floats:
    fits = spelt_with(text)
    if (unread := text.is_not_null() & ~fits["."] & ~fits[","]).any():
        repair = f"Correct these cells; {hint}."
        raise column.refuse("not_a_number", unread.to_numpy(), "holds text where a number is needed", repair)
    bare = _bare(text)
    from_comma = bare.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)
    from_point = bare.str.replace_all(",", "", literal=True)
    values = from_comma.zip_with(pl.Series(_uses_comma(column, text, fits)), from_point).cast(pl.Float64).to_numpy()
    percent = text.str.contains("%", literal=True).fill_null(False).to_numpy()
    if percent.any() and (unmarked := ~percent & (np.abs(values) > 1)).any():
        problem = "mixes percentages with numbers that have no % sign"
        raise column.refuse("ambiguous_number", unmarked, problem, "Write every cell the same way.")
    return np.where(percent, values / 100, values)


def _uses_comma(column: Column, text: pl.Series, fits: dict[DecimalMark, pl.Series]) -> Flags:
    """Each cell's decimal mark: its file's if it can be read that way, and otherwise the one its column shows."""
    point, comma = fits["."].to_numpy(), fits[","].to_numpy()
    by_file = np.zeros(len(point), dtype=bool) if column.decimal_comma is None else column.decimal_comma
    settled = _settled(column)
    # One cell that contradicts its file shows that this column was written some other way.
    if (settled & np.where(by_file, point & ~comma, comma & ~point)).any():
        settled = np.zeros_like(settled)
    only_point, only_comma = point & ~comma & ~settled, comma & ~point & ~settled
    if only_point.any() and only_comma.any():
        odd = min(only_point, only_comma, key=np.count_nonzero)
        problem = "mixes decimal points and decimal commas"
        raise column.refuse("ambiguous_number", odd, problem, "Write every cell the same way.")
    if not only_point.any() and not only_comma.any():
        open_ = text.str.contains(r",|(?:€|eur).*\.|\..*(?:€|eur)") & ~text.str.contains("[$£]")
        if (doubtful := open_.fill_null(False).to_numpy() & ~settled).any():
            problem = "does not show whether its mark is for decimals or for thousands"
            raise column.refuse("ambiguous_number", doubtful, problem, f"Leave out thousands marks. {_SET_DECIMAL}")
    return np.where(settled, by_file, only_comma.any())
