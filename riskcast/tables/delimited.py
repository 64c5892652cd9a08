"""Delimited text as a frame of text cells. The spec, not the file, later says what each column is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import polars as pl

from riskcast.errors import InputError, Notice, a_few, counted, quote
from riskcast.tables.numbers import DecimalMark, marks_shown, spelt_with, with_decimal_point
from riskcast.tables.table import FILE, LINE

SEPARATORS = ",;\t|"
MOST_COLUMNS = 2000
_SAMPLE_BYTES = 2**20
_SAMPLE_ROWS = 200


def read_delimited(content: bytes, decimal: DecimalMark | None) -> tuple[pl.DataFrame, list[Notice]]:
    separator, header_line, header = _find_header(content[:_SAMPLE_BYTES].decode(errors="ignore"))
    if len(header) > MOST_COLUMNS:
        raise InputError("too_large", f"The file has over {MOST_COLUMNS:,} columns. Keep those that you need.")
    body = content.split(b"\n", header_line - 1)[-1]
    cells, notices = _read_cells(body, separator, len(header), header_line)
    names = cells.row(0)
    cells = cells.with_row_index(LINE, header_line).slice(1)
    frame = _name_columns(cells, [(name or "").strip() for name in names])
    frame = frame.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
    frame, mark_notices = _settle_decimal_mark(frame, decimal, separator)
    return frame, notices + mark_notices


def _records(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        detail = f"A quotation mark opens at line {line} and never closes. Close or remove it."
        raise InputError("unreadable_file", detail) from error


def _find_header(sample: str) -> tuple[str, int, list[str]]:
    """The separator that gives the most regular table, and that table's first full row."""
    tables = []
    for separator in SEPARATORS:
        rows = [row for row in islice(_records(sample, separator), _SAMPLE_ROWS) if "".join(row[1]).strip()]
        widths = Counter(len(record) for _, record in rows if len(record) > 1)
        if widths:
            width, count = max(widths.items(), key=lambda item: item[::-1])
            tables.append((count, width, separator, rows))
    if not tables:
        detail = "The file holds no table. It needs a header row, and commas, semicolons, tabs or pipes."
        raise InputError("unreadable_file", detail)
    _, _, separator, rows = max(tables, key=lambda table: table[:2])
    # A title row may be padded with separators, so it is the filled cells that are counted.
    filled = [sum(bool(cell.strip()) for cell in record) for _, record in rows]
    enough = min(max(2, max(filled) * 0.6), max(filled))
    line, header = next(row for row, count in zip(rows, filled, strict=True) if count >= enough)
    # Rows may end in spare separators that the header lacks; a value beyond the header is refused later.
    return separator, line, header


def _read_cells(body: bytes, separator: str, width: int, first_line: int) -> tuple[pl.DataFrame, list[Notice]]:
    schema = {str(at): pl.String for at in range(width)}
    try:
        cells = pl.read_csv(body, has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return _read_ragged(body.decode(), separator, width, first_line)
    # Polars pads short rows silently, and keeps quotation marks that follow a space.
    in_cells = sum(column.str.count_matches(separator, literal=True).sum() for column in cells if b'"' in body)
    if body.count(separator.encode()) - in_cells != cells.height * (width - 1) or b' "' in body:
        return _read_ragged(body.decode(), separator, width, first_line)
    return _trim(cells), []


def _read_ragged(body: str, separator: str, width: int, first_line: int) -> tuple[pl.DataFrame, list[Notice]]:
    """The slow way, which can name the lines that are wrong."""
    records: list[list[str]] = []
    short, lines_read = [], 0
    for line, record in _records(body, separator):
        lines_read = line
        if "".join(record[width:]).strip():
            detail = (
                f"Line {line + first_line - 1} has {len(record)} cells, but the header has {width}. "
                f"Put quotation marks around any cell that holds {quote(separator)}."
            )
            raise InputError("unreadable_file", detail)
        if records and len(record) < width and "".join(record).strip():
            short.append(line + first_line - 1)
        records.append((record + [""] * width)[:width])
    if body.count('"') % 2 and body.rstrip("\n").count("\n") >= lines_read:
        detail = f"A quotation mark opens at line {lines_read + first_line - 1} and never closes. Close or remove it."
        raise InputError("unreadable_file", detail)
    cells = pl.DataFrame(records, schema={str(at): pl.String for at in range(width)}, orient="row")
    lines = a_few(map(str, short), len(short))
    detail = f"{counted(len(short), 'row')} had too few cells (line {lines}); the last columns were left blank."
    return _trim(cells), [Notice("short_rows", detail)] if short else []


def _trim(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.select(pl.all().str.strip_chars().replace("", None))


def _name_columns(cells: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """Columns without a name, such as a saved index, are left out."""
    repeated = [name for name, count in Counter([*names, LINE, FILE]).items() if name and count > 1]
    if repeated:
        listed = a_few(map(quote, repeated), len(repeated))
        detail = f"The header names {listed} more than once. Start the file with one distinct name per column."
        raise InputError("duplicate_column", detail)
    named = [cells[str(at)].alias(name) for at, name in enumerate(names) if name]
    if not named or all(re.fullmatch(r"[-+\d.,/: ]*", name) for name in names):
        raise InputError("unreadable_file", "The file has no header row. Add one that names the columns.")
    return pl.DataFrame([*named, cells[LINE]])


def _settle_decimal_mark(
    frame: pl.DataFrame, mark: DecimalMark | None, separator: str
) -> tuple[pl.DataFrame, list[Notice]]:
    """Rewrite numbers with a decimal point, so that `1.200` in one column is read as the others imply."""
    text = frame.drop(LINE).get_columns()
    has_commas = [column.str.contains(",", literal=True).any() for column in text]
    if mark is None and separator != ";" and not any(has_commas):
        return frame, []
    fits = [spelt_with(column) for column in text]
    shown = [marks_shown(fit) for fit in fits]
    in_file = {mark} if mark else set().union(*shown)
    notices = []
    for column, fit, own in zip(text, fits, shown, strict=True):
        marks = own or in_file
        if len(marks) == 1:
            (settled,) = marks
            frame = frame.with_columns(with_decimal_point(column, settled).zip_with(fit[settled], column))
        elif not own and (fit["."] & column.str.contains(".", literal=True)).any():
            detail = (
                f"Points in column {quote(column.name)} were read as decimal points. "
                'If they mark thousands, read the file with `decimal` set to ",".'
            )
            notices.append(Notice("decimal_mark_guessed", detail))
    return frame, notices
