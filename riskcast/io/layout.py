"""Where the table lies in a text file or a sheet: its header, and the rows around it that are not data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import polars as pl

from riskcast.errors import InputError, counted, list_some, quote
from riskcast.io.reading import RESERVED, ReadState, check_width, unreadable
from riskcast.io.table import LINE

Record = tuple[int, list[str]]
"""A row's line, and its cells."""

SAMPLE_ROWS = 200
_LONGEST_FOOTER = 10
_FEW_CELLS = 2**22
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum|summe|gesamt", re.IGNORECASE)
_REMARK = re.compile(r".*[^\W\d].* .*|\(.*\)|`+", re.DOTALL)


def usual_width(rows: Sequence[Record]) -> tuple[int, int]:
    """How many rows have the commonest number of cells, and that number. Both are 0 if these are no table."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def find_header(rows: Sequence[Record], intake: ReadState) -> Record:
    """Among the first rows that are not empty: the one asked for, or else the first full one."""
    if wanted := intake.options.header_row:
        full = [row for row in rows if row[0] == wanted]
        if not full:
            raise unreadable(f"Row {wanted} is empty. Set `header_row` to the row that names the columns.")
    else:
        # A title row may be padded with separators, so it is the filled cells that are counted.
        filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
        enough, width = min(max(2, max(filled) * 0.6), max(filled)), usual_width(rows)[1]
        full = [row for row, count in zip(rows, filled, strict=True) if count >= enough]
        # A title of several cells is narrower than the table, and is followed by a row of names.
        while len(full) > 2 and len(full[0][1]) < width and all(re.match(r"\s*[^\W\d]", cell) for cell in full[1][1]):
            full.pop(0)
        if all(re.fullmatch(r"[-+\d.,/: ]*", name) for name in full[0][1]):
            raise unreadable("The file has no header row. Add one that names the columns, or set `header_row`.")
    line, names = full[0][0], [name.strip() for name in full[0][1]]
    check_width(len(names))
    check_names(names)
    intake.reading.header_row = line
    return line, names


def check_names(names: Iterable[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if (name and count > 1) or name.startswith(RESERVED)]
    if repeated:
        listed = list_some(map(quote, repeated), len(repeated))
        detail = f"The header names {listed} more than once. Give each column its own name, or set `header_row`."
        raise InputError("duplicate_column", detail)


def data_rows(batches: Iterable[pl.DataFrame], names: Sequence[str], intake: ReadState) -> Iterator[pl.DataFrame]:
    """From the cells under the header, whose last column is the line. Unnamed columns are left out."""
    skipped: list[pl.Series] = []
    held: pl.DataFrame | None = None
    for cells in batches:
        named = [column.alias(name) for column, name in zip(cells, names, strict=False) if name]
        rows = pl.DataFrame([*named, cells[LINE]])
        if named[0].has_nulls():
            rows = rows.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        rows = _without_headings(rows, skipped)
        # The last rows are held back, since only the file's end shows them to be a footer.
        if held is not None and min(rows.height, held.height) > _LONGEST_FOOTER:
            yield held
        elif held is not None:
            rows = pl.concat([held, rows])
        held = rows
    if held is not None:
        kept = _rows_above_footer(held)
        skipped.append(held[LINE][kept:])
        yield held.head(kept)
    if count := sum(map(len, skipped)):
        lines = list_some(map(str, pl.concat(skipped).sort().head(3)), count)
        detail = f"Left out {counted(count, 'row')} of totals, remarks or repeated headings (line {lines})."
        intake.warn("rows_skipped", detail)


def trimmed(cells: pl.Series) -> pl.Series:
    """With no space around a cell, nor the zero bytes that pad a fixed-width field. An empty cell is null."""
    cells = cells.str.strip_chars_end("\0").str.strip_chars()
    return cells.set(empty, None) if (empty := cells.eq_missing("")).any() else cells


def check_density(rows: int, columns: int, size: int) -> None:
    """Cells that a row leaves out take up memory, though they take up none of the `size` in bytes."""
    if rows * columns > 2 * size + _FEW_CELLS:
        detail = f"The file has {columns:,} columns, but most of its rows have very few. Give all rows the same ones."
        raise InputError("too_large", detail)


def _without_headings(rows: pl.DataFrame, skipped: list[pl.Series]) -> pl.DataFrame:
    """The header again, where files were joined end to end, and the dashes that SQL clients put under it."""
    is_heading = pl.repeat(True, rows.height, eager=True)
    for column in rows.get_columns()[:-1]:
        is_heading &= column.eq_missing(column.name) | column.str.contains(r"^-[-+]*$").fill_null(True)
        if not is_heading.any():
            return rows
    skipped.append(rows[LINE].filter(is_heading))
    return rows.filter(~is_heading)


def _rows_above_footer(rows: pl.DataFrame) -> int:
    kept = rows.height
    while kept > max(1, rows.height - _LONGEST_FOOTER):
        cells = rows.row(kept - 1)[:-1]
        filled = [cell for cell in cells if cell is not None]
        is_total = len(filled) < len(cells) and _TOTAL.fullmatch(filled[0])
        is_remark = len(filled) == 1 and len(cells) > 2 and _REMARK.fullmatch(filled[0][:200])
        if not is_total and not is_remark:
            break
        kept -= 1
    return kept
