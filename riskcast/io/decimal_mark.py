"""Infers a file's decimal mark, which decides how to read a column of ambiguous numbers such as `1.200`."""

from collections.abc import Sequence

import polars as pl

from riskcast.errors import list_some, quote
from riskcast.io.numbers import DecimalMark, marks_shown, spelt_with, without_mark
from riskcast.io.reading import ReadState
from riskcast.io.table import DECIMAL

_SAMPLE_CELLS = 200_000


def find_decimal_mark(columns: Sequence[pl.Series], state: ReadState) -> str | None:
    """The mark that was named, or that the first rows show.

    If there is neither, the result is None where an earlier file's mark may be assumed, and otherwise "".
    """
    reading = state.reading
    reading.decimal = state.options.decimal or _infer_mark(columns, state)
    if reading.decimal:
        return reading.decimal
    return "" if reading.separator in (",", None) else None


def with_decimal_mark(rows: pl.DataFrame, mark: str | None) -> pl.DataFrame:
    return rows.with_columns(pl.repeat(mark, rows.height, dtype=pl.String, eager=True).alias(DECIMAL))


def merge_numbers_into_text(text: pl.Series, numerals: pl.Series, mark: str | None) -> pl.Series:
    """One column from its text cells and its number cells, with the latter spelt so that they cannot be misread."""
    if numerals.null_count() == len(numerals):
        return text
    if text.str.contains(r"[.,]\d" if mark == "," else r",\d").any():
        numerals = pl.Series([numeral and without_mark(numeral) for numeral in numerals], dtype=pl.String)
    elif mark == ",":
        numerals = numerals.str.replace(".", ",", literal=True)
    return numerals.zip_with(numerals.is_not_null(), text).alias(text.name)


def _infer_mark(columns: Sequence[pl.Series], state: ReadState) -> DecimalMark | None:
    separator = state.reading.separator
    shown: set[DecimalMark] = set()
    ambiguous = []
    for column in columns:
        sample = column.head(_SAMPLE_CELLS // len(columns)).alias("").unique()
        if sample.str.contains("[.,]").any():
            fits = spelt_with(sample)
            in_column = marks_shown(fits)
            shown |= in_column
            if not in_column and (fits["."] & sample.str.contains(".", literal=True)).any():
                ambiguous.append(quote(column.name))
    names = list_some(ambiguous, len(ambiguous))
    if shown == {"."}:
        return "."
    # In a comma-separated file, "1,2" is more likely a list than a sign of decimal commas.
    if shown == {","} and separator != ",":
        if ambiguous:
            detail = f'The file has decimal commas, so points in {names} mark thousands. If not, set `decimal` to ".".'
            state.warn("decimal_mark_guessed", detail)
        return ","
    if ambiguous and (shown or separator != ","):
        detail = f"The file does not show whether points in {names} mark decimals or thousands. Set `decimal` to say."
        state.warn("decimal_mark_guessed", detail)
    return None
