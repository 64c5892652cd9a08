"""Reads CSV and other delimited text as frames of text cells. Each column's type comes later, from the spec."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import polars as pl

from riskcast.errors import counted, list_some, quote
from riskcast.io.decimal_mark import find_decimal_mark, with_decimal_mark
from riskcast.io.header import SAMPLE_ROWS, Record, find_header, modal_width
from riskcast.io.layout import check_density, data_rows, trim_cells
from riskcast.io.reading import ReadState, unreadable
from riskcast.io.table import LINE

# Of two that fit equally well the earlier wins: commas turn up inside cells far more than the others do.
SEPARATORS = "\t;|,"
_SPACE_SEPARATED_HEADER = re.compile(r'"[^"\n]+"(?: "[^"\n]+")+\n')
_UNQUOTED_IN_R = {b"NA", b"NaN", b"Inf", b"TRUE", b"FALSE"}
_SAMPLE_BYTES = 2**20
_CELLS_PER_BATCH = 100_000


def read_delimited(blocks: Iterator[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    start = b""
    while len(start) < _SAMPLE_BYTES and (block := next(blocks, b"")):
        start += block
    separator, rows = _find_separator(start, state)
    state.reading.separator = separator
    header = find_header(rows, state)
    names, first_data_line = header.names, header.first_line
    body = start.split(b"\n", first_data_line - 1)[-1]
    if _has_row_names(body, [cells for at, cells in rows if at >= first_data_line], len(names)):
        names.insert(0, "")
    na_is_blank = start.startswith(b'"') and _quotes_all_text(body)
    parser = _BlockParser(separator, len(names), first_data_line, na_is_blank)
    cells = (each for each in parser.parse(chain([body], blocks)) if each.height)
    mark, is_first = None, True
    skipped = [pl.Series(dtype=pl.Int64)]
    for batch in data_rows(cells, names, state, skipped):
        if is_first:
            mark, is_first = find_decimal_mark(batch.get_columns()[:-1], state), False
        yield with_decimal_mark(batch, mark)
    short = pl.concat(parser.short_lines)
    short = short.filter(~short.is_in(pl.concat(skipped).implode()))
    if count := len(short):
        lines = list_some(map(str, short.head(min(count, 3))), count)
        detail = f"{counted(count, 'row')} had too few cells (line {lines}); the last columns were left blank."
        state.warn("short_rows", detail)


def _find_separator(start: bytes, state: ReadState) -> tuple[str, list[Record]]:
    """The separator that gives the most regular table, and the first rows that are not empty."""
    first_line = state.options.header_row or 1
    sample = start.split(b"\n", first_line - 1)[-1][:_SAMPLE_BYTES].decode(errors="ignore")
    separators = state.options.separator or (" " if _SPACE_SEPARATED_HEADER.match(sample) else SEPARATORS)
    tables = {
        separator: [row for row in islice(_records(sample, separator, first_line), SAMPLE_ROWS) if _is_filled(row[1])]
        for separator in separators
    }
    separator = max(tables, key=lambda separator: modal_width(tables[separator]))
    if not any(modal_width(tables[separator])) and (state.least_columns > 1 or not tables[separator]):
        where = f" from line {first_line} on" if state.options.header_row else ""
        between = quote(separator) if state.options.separator else "commas, semicolons, tabs or pipes"
        raise unreadable(
            f"The file holds no table{where}. It needs {between} between its cells; set `separator` for any other mark."
        )
    return separator, tables[separator]


def _has_row_names(body: bytes, rows: list[list[str]], names: int) -> bool:
    """R's `write.table` starts each row with its number in quotation marks, and gives that column no heading."""
    numbered = all(len(cells) == names + 1 and cells[0].isdecimal() and cells[-1] for cells in rows)
    return numbered and body.startswith(b'"') and len({cells[0] for cells in rows}) == len(rows) > 1


def _quotes_all_text(body: bytes) -> bool:
    """Whether all text is quoted, as R writes it. An unquoted NA is then a missing value, not a category."""
    chunks = body[:_SAMPLE_BYTES].split(b'"')[::2]
    unquoted = b" ".join(chunks)
    return len(chunks) > 1 and set(re.findall(rb"[A-Za-z]{2,}|[A-DF-Za-df-z]", unquoted)) <= _UNQUOTED_IN_R


def _blank_unquoted_na(block: bytes, separator: str) -> bytes:
    """Replaces each cell that is an unquoted NA with an empty pair of quotation marks."""
    text = np.frombuffer(b"\n" + block + b"\n", dtype=np.uint8).copy()
    edges = (ord(separator), ord("\n"))
    at = np.flatnonzero(text == ord("N"))
    at = at[(text[at + 1] == ord("A")) & np.isin(text[at - 1], edges) & np.isin(text[at + 2], edges)]
    at = at[np.searchsorted(np.flatnonzero(text == ord('"')), at) % 2 == 0]
    text[at] = text[at + 1] = ord('"')
    return text[1:-1].tobytes()


def _records(text: str, separator: str, first_line: int, *, strict: bool = False) -> Iterator[Record]:
    """Each record with the line that it starts on. It ends early where a quoted cell is still open."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for record in reader:
            yield line, record
            line = reader.line_num + first_line
    except csv.Error as error:
        if strict and "end of data" not in str(error):
            raise _unclosed_quote(line) from error


def _is_filled(cells: list[str]) -> bool:
    return bool("".join(cells).strip())


def _unclosed_quote(line: int) -> Exception:
    return unreadable(
        f"A quotation mark that opens at line {line} does not close at the end of a cell, or a cell there is over "
        f"{csv.field_size_limit():,} characters long. Close or remove it."
    )


@dataclass
class _BlockParser:
    """Splits blocks of lines into cells, and adds each row's line number."""

    separator: str
    width: int
    line: int
    """The line number of the next row to read."""
    na_is_blank: bool
    short_lines: list[pl.Series] = field(default_factory=lambda: [pl.Series(dtype=pl.Int64)])

    def parse(self, blocks: Iterator[bytes]) -> Iterator[pl.DataFrame]:
        rest = b""
        for block in blocks:
            block = _blank_unquoted_na(rest + block, self.separator) if self.na_is_blank else rest + block
            lines, first_line = block.count(b"\n"), self.line
            cells = self._parse_with_polars(block, lines)
            yield self._parse_with_csv(block) if cells is None else cells
            # A quoted cell may run on into the next block.
            unread = first_line + lines - self.line
            rest = b"\n".join(block.rsplit(b"\n", unread + 1)[-unread - 1 :]) if unread else b""
        if rest:
            raise _unclosed_quote(self.line)

    def _parse_with_polars(self, block: bytes, lines: int) -> pl.DataFrame | None:
        """Fast, but None unless the block is regular: polars pads short rows silently and is lax about quotes."""
        mark = f"\\x{ord(self.separator):02x}"
        quoted = b'"' in block
        text = pl.Series([block]).cast(pl.String)
        well_quoted = rf'\A(?:(?:"(?:[^"]|"")*"|[^"\n{mark}]*)[\n{mark}])*\z'
        if self.separator == " " or not lines or lines * self.width > 2 * len(block):
            return None
        if quoted and not text.str.contains(well_quoted)[0]:
            return None
        try:
            cells = pl.read_csv(block, has_header=False, separator=self.separator, schema=self._schema)
        except pl.exceptions.PolarsError:
            return None
        # Every separator and line end must be accounted for, inside the cells or between them.
        separators = block.count(self.separator.encode())
        heights = pl.repeat(1, cells.height, eager=True)
        for column in cells if quoted else ():
            separators -= int(column.str.count_matches(self.separator, literal=True).sum())
            if cells.height != lines:
                heights += column.str.count_matches("\n", literal=True).fill_null(0)
        full_rows = cells.height
        if separators != full_rows * (self.width - 1):
            full_rows -= text.str.count_matches(r"(?m)^\n")[0] if cells.height == lines else 0
        if separators != full_rows * (self.width - 1) or heights.sum() != lines:
            return None
        space, edge = rf"[[\s\x00]&&[^\n{mark}]]", rf'[\n"{mark}]'
        if cells.height != lines or text.str.contains(rf'{space}{edge}|(?:\A|{edge}){space}|""')[0]:
            cells = pl.DataFrame([trim_cells(column) for column in cells])
        starts = (heights.cum_sum() - heights).cast(pl.Int64) + self.line
        self.line += lines
        return cells.with_columns(starts.alias(LINE))

    def _parse_with_csv(self, block: bytes) -> pl.DataFrame:
        """Slow, but it can name the lines that are wrong."""
        records = _records(block.decode(), self.separator, self.line, strict=True)
        parts, short, height = [], [], 0
        while batch := list(islice(records, 1 + _CELLS_PER_BATCH // self.width)):
            rows = {line: self._pad(line, cells) for line, cells in batch if _is_filled(cells)}
            short += [line for line, cells in batch if len(cells) < self.width and line in rows]
            height += len(rows)
            check_density(height, self.width, len(block))
            part = pl.DataFrame(list(rows.values()), schema=self._schema, orient="row")
            parts.append(part.with_columns(pl.Series(LINE, list(rows), dtype=pl.Int64)))
            self.line = batch[-1][0] + 1 + "".join(batch[-1][1]).count("\n")
        self.short_lines.append(pl.Series(short, dtype=pl.Int64))
        if not parts:
            return pl.DataFrame()
        return pl.DataFrame(
            [each if each.name == LINE else trim_cells(each) for each in pl.concat(parts, rechunk=True)]
        )

    def _pad(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) == self.width:
            return cells
        if _is_filled(cells[self.width :]):
            raise unreadable(
                f"Line {line} has {len(cells)} cells, but the table has {self.width}. Name every column and put "
                f"quotation marks around cells that hold {quote(self.separator)}, or set `separator` or `header_row`."
            )
        return (cells + [""] * self.width)[: self.width]

    @property
    def _schema(self) -> dict[str, type[pl.String]]:
        return {str(at): pl.String for at in range(self.width)}
