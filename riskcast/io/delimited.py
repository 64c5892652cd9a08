"""Delimited text as frames of text cells. The spec, not the file, later says what each column is."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice

import numpy as np
import polars as pl

from riskcast.errors import counted, list_some, quote
from riskcast.io.layout import SAMPLE_ROWS, Record, check_density, data_rows, find_header, trimmed, usual_width
from riskcast.io.marks import find_decimal_mark, with_mark
from riskcast.io.reading import ReadState, unreadable
from riskcast.io.table import LINE

# Of two that fit equally well the earlier wins: commas turn up inside cells far more than the others do.
SEPARATORS = "\t;|,"
_SPACED_NAMES = re.compile(r'"[^"\n]+"(?: "[^"\n]+")+\n')
_BARE_IN_R = {b"NA", b"NaN", b"Inf", b"TRUE", b"FALSE"}
_SAMPLE_BYTES = 2**20
_CELLS_AT_ONCE = 100_000


def read_delimited(blocks: Iterator[bytes], intake: ReadState) -> Iterator[pl.DataFrame]:
    start = b""
    while len(start) < _SAMPLE_BYTES and (block := next(blocks, b"")):
        start += block
    separator, rows = _find_separator(start, intake)
    intake.reading.separator = separator
    line, names = find_header(rows, intake)
    under_header = line + 1 + "".join(dict(rows)[line]).count("\n")
    body = start.split(b"\n", under_header - 1)[-1]
    if _has_row_names(body, [cells for at, cells in rows if at > line], len(names)):
        names.insert(0, "")
    splitter = _Splitter(separator, len(names), under_header, start.startswith(b'"') and _quotes_all_text(body))
    cells = (each for each in splitter.split(chain([body], blocks)) if each.height)
    mark, last_line = None, 0
    for batch in data_rows(cells, names, intake):
        if not last_line:
            mark = find_decimal_mark(batch.get_columns()[:-1], intake)
        last_line = batch[LINE][-1] if batch.height else line
        yield with_mark(batch, mark)
    if len(short := pl.concat(splitter.short_lines)) and (count := int((short <= last_line).sum())):
        lines = list_some(map(str, short.head(min(count, 3))), count)
        detail = f"{counted(count, 'row')} had too few cells (line {lines}); the last columns were left blank."
        intake.warn("short_rows", detail)


def _find_separator(start: bytes, intake: ReadState) -> tuple[str, list[Record]]:
    """The separator that gives the most regular table, and the first rows that are not empty."""
    first_line = intake.options.header_row or 1
    sample = start.split(b"\n", first_line - 1)[-1][:_SAMPLE_BYTES].decode(errors="ignore")
    separators = intake.options.separator or (" " if _SPACED_NAMES.match(sample) else SEPARATORS)
    tables = {
        separator: [row for row in islice(_records(sample, separator, first_line), SAMPLE_ROWS) if _is_filled(row[1])]
        for separator in separators
    }
    separator = max(tables, key=lambda separator: usual_width(tables[separator]))
    if not any(usual_width(tables[separator])):
        where = f" from line {first_line} on" if intake.options.header_row else ""
        between = quote(separator) if intake.options.separator else "commas, semicolons, tabs or pipes"
        raise unreadable(
            f"The file holds no table{where}. It needs a header row, and {between} between its cells; "
            "set `separator` for any other mark."
        )
    return separator, tables[separator]


def _has_row_names(body: bytes, rows: list[list[str]], names: int) -> bool:
    """R's `write.table` starts each row with its number in quotation marks, and gives that column no heading."""
    numbered = all(len(cells) == names + 1 and cells[0].isdecimal() and cells[-1] for cells in rows)
    return numbered and body.startswith(b'"') and len({cells[0] for cells in rows}) == len(rows) > 1


def _quotes_all_text(body: bytes) -> bool:
    """As R does. A bare NA is then a missing value, and not a category of that name."""
    bare = b" ".join(pieces := body[:_SAMPLE_BYTES].split(b'"')[::2])
    return len(pieces) > 1 and set(re.findall(rb"[A-Za-z]{2,}|[A-DF-Za-df-z]", bare)) <= _BARE_IN_R


def _without_bare_na(block: bytes, separator: str) -> bytes:
    """Each becomes an empty pair of quotation marks."""
    text = np.frombuffer(b"\n" + block + b"\n", dtype=np.uint8).copy()
    edges, at = (ord(separator), ord("\n")), np.flatnonzero(text == ord("N"))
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
            raise _open_quote(line) from error


def _is_filled(cells: list[str]) -> bool:
    return bool("".join(cells).strip())


def _open_quote(line: int) -> Exception:
    return unreadable(
        f"A quotation mark that opens at line {line} does not close at the end of a cell, or a cell there is over "
        f"{csv.field_size_limit():,} characters long. Close or remove it."
    )


@dataclass
class _Splitter:
    """Blocks of lines as cells, with the line of each row."""

    separator: str
    width: int
    line: int
    """That of the first row not yet read."""
    na_is_blank: bool
    short_lines: list[pl.Series] = field(default_factory=lambda: [pl.Series(dtype=pl.Int64)])

    def split(self, blocks: Iterator[bytes]) -> Iterator[pl.DataFrame]:
        rest = b""
        for block in blocks:
            block = _without_bare_na(rest + block, self.separator) if self.na_is_blank else rest + block
            lines, first_line = block.count(b"\n"), self.line
            cells = self._split_regular(block, lines)
            yield self._split_ragged(block) if cells is None else cells
            # A quoted cell may run on into the next block.
            unread = first_line + lines - self.line
            rest = b"\n".join(block.rsplit(b"\n", unread + 1)[-unread - 1 :]) if unread else b""
        if rest:
            raise _open_quote(self.line)

    def _split_regular(self, block: bytes, lines: int) -> pl.DataFrame | None:
        """The quick way. Polars pads short rows silently and is lax about quotation marks, so it is checked."""
        mark, quoted = f"\\x{ord(self.separator):02x}", b'"' in block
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
        separators, heights = block.count(self.separator.encode()), pl.repeat(1, cells.height, eager=True)
        for column in cells if quoted else ():
            separators -= int(column.str.count_matches(self.separator, literal=True).sum())
            if cells.height != lines:
                heights += column.str.count_matches("\n", literal=True).fill_null(0)
        full = cells.height
        if separators != full * (self.width - 1):
            full -= text.str.count_matches(r"(?m)^\n")[0] if cells.height == lines else 0
        if separators != full * (self.width - 1) or heights.sum() != lines:
            return None
        space, edge = rf"[[\s\x00]&&[^\n{mark}]]", rf'[\n"{mark}]'
        if cells.height != lines or text.str.contains(rf'{space}{edge}|(?:\A|{edge}){space}|""')[0]:
            cells = pl.DataFrame([trimmed(column) for column in cells])
        starts = (heights.cum_sum() - heights).cast(pl.Int64) + self.line
        self.line += lines
        return cells.with_columns(starts.alias(LINE))

    def _split_ragged(self, block: bytes) -> pl.DataFrame:
        """The slow way, which can name the lines that are wrong."""
        records = _records(block.decode(), self.separator, self.line, strict=True)
        parts, short, height = [], [], 0
        while some := list(islice(records, 1 + _CELLS_AT_ONCE // self.width)):
            rows = {line: self._fit(line, cells) for line, cells in some if _is_filled(cells)}
            short += [line for line, cells in some if len(cells) < self.width and line in rows]
            check_density(height := height + len(rows), self.width, len(block))
            part = pl.DataFrame(list(rows.values()), schema=self._schema, orient="row")
            parts.append(part.with_columns(pl.Series(LINE, list(rows), dtype=pl.Int64)))
            self.line = some[-1][0] + 1 + "".join(some[-1][1]).count("\n")
        self.short_lines.append(pl.Series(short, dtype=pl.Int64))
        if not parts:
            return pl.DataFrame()
        return pl.DataFrame([each if each.name == LINE else trimmed(each) for each in pl.concat(parts, rechunk=True)])

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        if len(cells) == self.width:
            return cells
        if _is_filled(cells[self.width :]):
            raise unreadable(
                f"Line {line} has {len(cells)} cells, but the header has {self.width}. Name every column and put "
                f"quotation marks around cells that hold {quote(self.separator)}, or set `separator` or `header_row`."
            )
        return (cells + [""] * self.width)[: self.width]

    @property
    def _schema(self) -> dict[str, type[pl.String]]:
        return {str(at): pl.String for at in range(self.width)}
