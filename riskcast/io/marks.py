"""A file's decimal mark, for columns such as `1.200` that show none of their own."""

from collections.abc import Sequence

import polars as pl

from riskcast.errors import list_some, quote
from riskcast.io.numbers import DecimalMark, marks_shown, spelt_with, without_mark
from riskcast.io.reading import ReadState
from riskcast.io.table import DECIMAL

_SAMPLE_CELLS = 200_000


def find_decimal_mark(columns: Sequence[pl.Series], intake: ReadState) -> str | None:
    """The mark that was named, or that the first rows show.

    If the file leaves it open, it is None where that of an earlier file may be assumed, and otherwise "".
    """
    reading = intake.reading
    reading.decimal = intake.options.decimal or _shown_mark(columns, intake)
    return reading.decimal or (None if reading.separator not in (",", None) else "")


def with_mark(rows: pl.DataFrame, mark: str | None) -> pl.DataFrame:
    return rows.with_columns(pl.repeat(mark, rows.height, dtype=pl.String, eager=True).alias(DECIMAL))


def among_text(text: pl.Series, numerals: pl.Series, mark: str | None) -> pl.Series:
    """One column from its text cells and its number cells, with the latter spelt so that they cannot be misread."""
    if numerals.null_count() == len(numerals):
        return text
    if text.str.contains(r"[.,]\d" if mark == "," else r",\d").any():
        numerals = pl.Series([numeral and without_mark(numeral) for numeral in numerals], dtype=pl.String)
    elif mark == ",":
        numerals = numerals.str.replace(".", ",", literal=True)
    return numerals.zip_with(numerals.is_not_null(), text).alias(text.name)


def _shown_mark(columns: Sequence[pl.Series], intake: ReadState) -> DecimalMark | None:
    separator = intake.reading.separator
    shown: set[DecimalMark] = set()
    open_columns = []
    for column in columns:
        sample = column.head(_SAMPLE_CELLS // len(columns)).alias("").unique()
        if sample.str.contains("[.,]").any():
            fits = spelt_with(sample)
            shown |= (own := marks_shown(fits))
            if not own and (fits["."] & sample.str.contains(".", literal=True)).any():
                open_columns.append(quote(column.name))
    names = list_some(open_columns, len(open_columns))
    if shown == {"."}:
        return "."
    # In a comma-separated file, "1,2" is more likely a list than a sign of decimal commas.
    if shown == {","} and separator != ",":
        if open_columns:
            detail = f'The file has decimal commas, so points in {names} mark thousands. If not, set `decimal` to ".".'
            intake.warn("decimal_mark_guessed", detail)
        return ","
    if open_columns and (shown or separator != ","):
        detail = f"The file does not show whether points in {names} mark decimals or thousands. Set `decimal` to say."
        intake.warn("decimal_mark_guessed", detail)
    return None
