"""Delimited text as a frame of text cells. The spec, not the file, later says what each column is."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import polars as pl

from riskcast.errors import InputError, Notice, a_few, counted, quote
from riskcast.tables.numbers import DecimalMark, marks_shown, spelt_with
from riskcast.tables.table import ADDED, DECIMAL, LINE

SEPARATORS = ",;\t|"
MOST_COLUMNS = 2000
_SAMPLE_BYTES = 2**20
_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000


def read_delimited(content: bytes, decimal: DecimalMark | None) -> tuple[pl.DataFrame, list[Notice]]:
    separator, header_line, header = _find_header(content[:_SAMPLE_BYTES].decode(errors="ignore"))
    if len(header) > MOST_COLUMNS:
        raise InputError("too_large", f"The file has over {MOST_COLUMNS:,} columns. Keep those that you need.")
    body = content.split(b"\n", header_line - 1)[-1]
    cells, notices = _read_cells(body, separator, len(header), header_line)
    names = [(name or "").strip() for name in cells.row(0)[:-1]]
    cells = cells.slice(1).filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
    columns = _name_columns(cells, names)
    mark, mark_notices = (decimal, []) if decimal else _find_decimal_mark(columns, separator)
    marks = pl.repeat(mark, cells.height, dtype=pl.String, eager=True).alias(DECIMAL)
    return pl.DataFrame([*columns, cells[LINE], marks]), notices + mark_notices


def _records(
    text: str, separator: str, first_line: int = 1, *, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + first_line
    except csv.Error as error:
        detail = f"A quotation mark that opens at line {line} does not close at the end of a cell. Close or remove it."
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
    _, width, separator, rows = max(tables, key=lambda table: table[:2])
    # A title row may be padded with separators, so it is the filled cells that are counted.
    filled = [sum(bool(cell.strip()) for cell in record) for _, record in rows]
    enough = min(max(2, max(filled) * 0.6), max(filled))
    full = [row for row, count in zip(rows, filled, strict=True) if count >= enough]
    # A title with commas in it is narrower than the table, and is followed by a row of names.
    while len(full) > 2 and len(full[0][1]) < width and all(re.match(r"\s*[^\W\d]", cell) for cell in full[1][1]):
        full.pop(0)
    return separator, *full[0]


def _read_cells(body: bytes, separator: str, width: int, first_line: int) -> tuple[pl.DataFrame, list[Notice]]:
    schema = {str(at): pl.String for at in range(width)}
    try:
        cells = pl.read_csv(body, has_header=False, separator=separator, schema=schema)
    except pl.exceptions.PolarsError:
        return _read_ragged(body.decode(), separator, width, first_line)
    # Polars pads short rows silently, keeps quotation marks that follow a space, and does not count lines.
    in_cells = sum(column.str.count_matches(separator, literal=True).sum() for column in cells if b'"' in body)
    is_even = body.count(separator.encode()) - in_cells == cells.height * (width - 1)
    if not is_even or b' "' in body or cells.height != body.count(b"\n") + (not body.endswith(b"\n")):
        return _read_ragged(body.decode(), separator, width, first_line)
    return _trim(cells).with_columns(pl.int_range(first_line, first_line + cells.height).alias(LINE)), []


def _read_ragged(body: str, separator: str, width: int, first_line: int) -> tuple[pl.DataFrame, list[Notice]]:
    """The slow way, which can name the lines that are wrong."""
    records: dict[int, list[str]] = {}
    short = []
    for line, record in _records(body, separator, first_line, strict=True):
        if "".join(record[width:]).strip():
            detail = (
                f"Line {line} has {len(record)} cells, but the header has {width}. "
                f"Put quotation marks around any cell that holds {quote(separator)}."
            )
            raise InputError("unreadable_file", detail)
        if len(record) < width and "".join(record).strip():
            short.append(line)
        records[line] = (record + [""] * width)[:width]
    cells = pl.DataFrame(list(records.values()), schema={str(at): pl.String for at in range(width)}, orient="row")
    lines = a_few(map(str, short), len(short))
    detail = f"{counted(len(short), 'row')} had too few cells (line {lines}); the last columns were left blank."
    return _trim(cells).with_columns(pl.Series(LINE, list(records))), [Notice("short_rows", detail)] if short else []


def _trim(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.select(pl.all().str.strip_chars().replace("", None))


def _name_columns(cells: pl.DataFrame, names: list[str]) -> list[pl.Series]:
    """Columns without a name, such as a saved index, are left out."""
    repeated = [name for name, count in Counter([*names, *ADDED]).items() if name and count > 1]
    if repeated:
        listed = a_few(map(quote, repeated), len(repeated))
        detail = f"The header names {listed} more than once. Start the file with one distinct name per column."
        raise InputError("duplicate_column", detail)
    if all(re.fullmatch(r"[-+\d.,/: ]*", name) for name in names):
        raise InputError("unreadable_file", "The file has no header row. Add one that names the columns.")
    return [cells[str(at)].alias(name) for at, name in enumerate(names) if name]


def _find_decimal_mark(columns: list[pl.Series], separator: str) -> tuple[str | None, list[Notice]]:
    """The mark that the first rows show, for columns such as `1.200` that show none of their own.

    It is None if the file leaves it open, and "" if a comma-separated file does, which inherits from no other.
    """
    samples = [column.head(_SAMPLE_CELLS // len(columns)).alias("") for column in columns]
    shown: set[DecimalMark] = set()
    open_columns = []
    for column, sample in zip(columns, samples, strict=True):
        if sample.str.contains("[.,]").any():
            fits = spelt_with(sample)
            shown |= (own := marks_shown(fits))
            if not own and (fits["."] & sample.str.contains(".", literal=True)).any():
                open_columns.append(quote(column.name))
    names = a_few(open_columns, len(open_columns))
    # In a comma-separated file, "1,2" is more likely a list than a sign of decimal commas.
    if shown == {","} and separator != ",":
        detail = f'The file has decimal commas, so points in {names} mark thousands. If not, set `decimal` to ".".'
        return ",", [Notice("decimal_mark_guessed", detail)] if open_columns else []
    if shown == {"."}:
        return ".", []
    detail = f"The file does not show whether points in {names} mark decimals or thousands. Set `decimal` to say."
    doubtful = open_columns and (shown or separator != ",")
    return "" if separator == "," else None, [Notice("decimal_mark_guessed", detail)] if doubtful else []
