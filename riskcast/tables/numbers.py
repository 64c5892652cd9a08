"""Cells as numbers, however they are spelt: `12.5%`, `$1,200.50`, `1.200,50`, `(300)`."""

from typing import Literal

import numpy as np
import polars as pl

from riskcast.arrays import Floats
from riskcast.tables.column import Column

DecimalMark = Literal[".", ","]

BLANKS = ("", ".", "-", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", r"\n")
# Squares and sums of anything smaller stay finite.
LARGEST = 1e100

_TRUTHS = {"true": "1", "false": "0"}
_PLAIN_TYPES = frozenset({int, float, type(None)})
_UNITS = r"[$€£¥₹%]|\b(?:usd|eur|gbp|chf)\b"
_SPELLINGS: dict[DecimalMark, str] = {
    ".": r"^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$",
    ",": r"^[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?|,\d+)(?:e[+-]?\d+)?$",
}


def read_numbers(column: Column, hint: str = 'for a column of labels, set "kind": "category"') -> Floats:
    """The column as floats, with NaN for a blank. `hint` is offered when a cell is not a number."""
    cells = column.cells
    if isinstance(cells, list) and _PLAIN_TYPES.issuperset(map(type, cells)):
        try:
            values = np.array(cells, dtype=np.float64)
        except OverflowError:
            values = _parse(column, hint)
    elif isinstance(cells, pl.Series) and (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        values = cells.cast(pl.Float64).to_numpy()
    else:
        values = _parse(column, hint)
    if (huge := np.abs(values) > LARGEST).any():
        raise column.refuse("not_finite", huge, "is infinite or beyond 1e100", "Correct or blank these cells.")
    return values


def spelt_with(text: pl.Series) -> dict[DecimalMark, pl.Series]:
    """For each decimal mark, which cells are numbers when read with it."""
    bare = _bare(text)
    return {mark: bare.str.contains(f"(?-u){pattern}").fill_null(False) for mark, pattern in _SPELLINGS.items()}


def marks_shown(fits: dict[DecimalMark, pl.Series]) -> set[DecimalMark]:
    """The marks that some cell can only be read with."""
    either = fits["."] & fits[","]
    return {mark for mark, fit in fits.items() if (fit & ~either).any()}


def with_decimal_point(text: pl.Series, mark: DecimalMark) -> pl.Series:
    """Drop the thousands marks, and write the decimal mark as a point."""
    if mark == ".":
        return text.str.replace_all(",", "", literal=True)
    return text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True)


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


def _parse(column: Column, hint: str) -> Floats:
    if isinstance(column.cells, list):
        text = pl.Series([None if cell is None else str(cell) for cell in column.scalars()], dtype=pl.String)
    else:
        text = column.cells.cast(pl.String)
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() == text.null_count():
        return plain.to_numpy()
    text = text.str.strip_chars().str.to_lowercase().replace(_TRUTHS)
    text = text.set(text.is_in(BLANKS).fill_null(False), None)
    plain = text.cast(pl.Float64, strict=False)
    return plain.to_numpy() if plain.null_count() == text.null_count() else _parse_formatted(column, text, hint)


def _parse_formatted(column: Column, text: pl.Series, hint: str) -> Floats:
    fits = spelt_with(text)
    if (unread := text.is_not_null() & ~fits["."] & ~fits[","]).any():
        repair = f"Correct these cells; {hint}."
        raise column.refuse("not_a_number", unread.to_numpy(), "holds text where a number is needed", repair)
    bare = with_decimal_point(_bare(text), _decimal_mark(column, text, fits))
    percent = text.str.contains("%", literal=True).fill_null(False).to_numpy()
    values = bare.cast(pl.Float64).to_numpy()
    if percent.any() and (unmarked := ~percent & (np.abs(values) > 1)).any():
        problem = "mixes percentages with numbers that have no % sign"
        raise column.refuse("ambiguous_number", unmarked, problem, "Write every cell the same way.")
    return np.where(percent, values / 100, values)


def _decimal_mark(column: Column, text: pl.Series, fits: dict[DecimalMark, pl.Series]) -> DecimalMark:
    shown = marks_shown(fits)
    if len(shown) == 2:
        odd = min(fits["."] & ~fits[","], fits[","] & ~fits["."], key=pl.Series.sum)
        problem = "mixes decimal points and decimal commas"
        raise column.refuse("ambiguous_number", odd.to_numpy(), problem, "Write every cell the same way.")
    if shown:
        return shown.pop()
    doubtful = text.str.contains(r",|(?:€|eur).*\.|\..*(?:€|eur)") & ~text.str.contains("[$£]")
    if doubtful.any():
        problem = "does not show whether its mark is for decimals or for thousands"
        repair = 'Write the numbers without thousands marks, or read the file with `decimal` set to "." or ",".'
        raise column.refuse("ambiguous_number", doubtful.fill_null(False).to_numpy(), problem, repair)
    return "."
