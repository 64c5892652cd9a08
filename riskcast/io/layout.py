"""Takes a table's rows from under its header, without the headings, remarks and totals among them."""

import re
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from riskcast.errors import InputError, counted, list_some
from riskcast.io.reading import ReadState
from riskcast.io.table import LINE

_MAX_FOOTER_ROWS = 10
_HARMLESS_CELLS = 2**22
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_SUBTOTAL = r"(?i)^(?:sub-? ?|grand )?totals?\b"
_REMARK = re.compile(r".*[^\W\d].* .*|\(.*\)|`+", re.DOTALL)


def data_rows(
    batches: Iterable[pl.DataFrame], names: Sequence[str], state: ReadState, skipped: list[pl.Series]
) -> Iterator[pl.DataFrame]:
    """Names the columns, and drops unnamed columns, empty rows, headings and the footer.

    `batches` hold the cells under the header, with the line number as their last column. The lines that are left out
    with a warning are added to `skipped`.
    """
    pending: pl.DataFrame | None = None
    for cells in batches:
        named = [column.alias(name) for column, name in zip(cells, names, strict=False) if name]
        rows = pl.DataFrame([*named, cells[LINE]])
        if named[0].has_nulls():
            rows = rows.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        rows = _drop_headings(_drop_repeated_headers(rows, skipped), skipped)
        # The last rows are held back, since only the file's end shows them to be a footer.
        if pending is not None and min(rows.height, pending.height) > _MAX_FOOTER_ROWS:
            yield pending
        elif pending is not None:
            rows = pl.concat([pending, rows])
        pending = rows
    if pending is not None:
        kept = _rows_above_footer(pending)
        skipped.append(pending[LINE][kept:])
        yield pending.head(kept)
    if count := sum(map(len, skipped)):
        lines = list_some(map(str, pl.concat(skipped).sort().head(3)), count)
        detail = f"Left out {counted(count, 'row')} of totals, remarks or headings (line {lines})."
        state.warn("rows_skipped", detail)


def trim_cells(cells: pl.Series) -> pl.Series:
    """With no space around a cell, nor the zero bytes that pad a fixed-width field. An empty cell is null."""
    cells = cells.str.strip_chars_end("\0").str.strip_chars()
    return cells.set(empty, None) if (empty := cells.eq_missing("")).any() else cells


def check_density(rows: int, columns: int, size: int) -> None:
    """Refuses very sparse rows: a cell that is left out takes memory, though it adds nothing to `size`, in bytes."""
    if rows * columns > 2 * size + _HARMLESS_CELLS:
        detail = f"The file has {columns:,} columns, but most of its rows have very few. Give all rows the same ones."
        raise InputError("too_large", detail)


def _drop_repeated_headers(rows: pl.DataFrame, skipped: list[pl.Series]) -> pl.DataFrame:
    """Drops the headers of concatenated files and the dashes that SQL clients print, noting them in `skipped`."""
    is_header = pl.repeat(True, rows.height, eager=True)
    for column in rows.get_columns()[:-1]:
        is_header &= column.eq_missing(column.name) | column.str.contains(r"^-[-+]*$").fill_null(True)
        if not is_header.any():
            return rows
    skipped.append(rows[LINE].filter(is_header))
    return rows.filter(~is_header)


def _drop_headings(rows: pl.DataFrame, skipped: list[pl.Series]) -> pl.DataFrame:
    """Drops the headings, remarks and subtotals among the rows: words that are unlike the rest of their column."""
    columns = rows.get_columns()[:-1]
    if len(columns) < 3 or not any(column.has_nulls() for column in columns):
        return rows
    # An alias, since polars takes a name such as ^a$ for a pattern.
    cells = pl.DataFrame([column.alias(str(at)) for at, column in enumerate(columns)])
    filled = cells.select(pl.sum_horizontal(pl.all().is_not_null())).to_series()
    subtotal = (filled < len(columns)) & cells["0"].str.contains(_SUBTOTAL).fill_null(False)
    if not (doubtful := (filled == 1) | subtotal).any() or doubtful.all():
        return rows
    heading = pl.repeat(False, rows.height, eager=True)
    for column in cells:
        text, rest = column.set(~doubtful if column.name == "0" else filled != 1, None), column.filter(~doubtful)
        if text.null_count() == len(text):
            continue
        shapes = rest.drop_nulls().unique().str.replace_all(r"\d+", "0").unique()
        # A lone id is a row whose values are missing, and an id with digits in it has no spaces.
        words = r"\s|^\D+$" if shapes.str.contains(r"\p{L}").any() else r"[^-+.,/:\d]"
        unlike = text.str.contains(words) & ~text.str.replace_all(r"\d+", "0").is_in(shapes.implode())
        heading |= unlike.fill_null(False) & ((filled == 1) | bool(shapes.str.contains("0").all()))
    skipped.append(rows[LINE].filter(heading))
    return rows.filter(~heading)


def _rows_above_footer(rows: pl.DataFrame) -> int:
    kept = rows.height
    while kept > max(1, rows.height - _MAX_FOOTER_ROWS):
        cells = rows.row(kept - 1)[:-1]
        filled = [cell for cell in cells if cell is not None]
        is_total = len(filled) < len(cells) and _TOTAL.fullmatch(filled[0])
        is_remark = len(filled) == 1 and len(cells) > 2 and _REMARK.fullmatch(filled[0][:200])
        if not is_total and not is_remark:
            break
        kept -= 1
    return kept
