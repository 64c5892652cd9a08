"""JSON Lines as frames of text cells: one object to a line, as in a scoring request's history."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import orjson
import polars as pl

from riskcast.io.decimal_mark import find_decimal_mark, merge_numbers_into_text, with_decimal_mark
from riskcast.io.header import check_names
from riskcast.io.layout import check_density, trim_cells
from riskcast.io.reading import ReadState, check_width, unreadable
from riskcast.io.table import LINE

_NUMBERS = (int, float)


def read_json_lines(blocks: Iterator[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    """A key that first appears late in the file adds a column to the later frames only."""
    keys: dict[str, None] = {}
    mark, first_line = None, 1
    for block in blocks:
        lines = block.split(b"\n")[:-1]
        rows = {
            line: row
            for line, text in enumerate(lines, first_line)
            if text.strip() and (row := _parse_line(text, line))
        }
        first_line += len(lines)
        for row in rows.values():
            if not row.keys() <= keys.keys():
                keys.update(dict.fromkeys(row))
        check_width(len(keys))
        check_names(key.strip() for key in keys)
        check_density(len(rows), len(keys), len(block))
        columns = [_split_by_type(key.strip(), [row.get(key) for row in rows.values()]) for key in keys if key.strip()]
        if rows and columns:
            if mark is None:
                mark = find_decimal_mark([text for text, _ in columns], state)
            cells = [merge_numbers_into_text(text, numerals, mark) for text, numerals in columns]
            yield with_decimal_mark(pl.DataFrame([*cells, pl.Series(LINE, list(rows), dtype=pl.Int64)]), mark)


def _parse_line(text: bytes, line: int) -> dict[str, Any]:
    row = None
    try:
        row = orjson.loads(text)
    except orjson.JSONDecodeError:
        # Python writes a missing number as NaN, which is not JSON.
        with suppress(ValueError, TypeError, RecursionError):
            lenient = json.loads(
                text, parse_constant=lambda name: None if name == "NaN" else name, parse_float=_parse_float
            )
            row = orjson.loads(orjson.dumps(lenient))
    if not isinstance(row, dict):
        raise unreadable(
            f'Line {line} is not a whole JSON object. Write one row to a line, like {{"id": "a", "time": 0}}, with no '
            'list around them; or if the file is not JSON Lines, set `format` to "csv".'
        )
    return row


def _parse_float(numeral: str) -> float | str:
    return numeral if abs(number := float(numeral)) == float("inf") else number


def _split_by_type(name: str, cells: list[Any]) -> tuple[pl.Series, pl.Series]:
    """The cells that are not numbers, and those that are."""
    text = [cell if type(cell) is str else None if type(cell) in _NUMBERS else _as_text(cell) for cell in cells]
    numerals = [repr(cell) if type(cell) in _NUMBERS else None for cell in cells]
    return trim_cells(pl.Series(name, text, dtype=pl.String)), pl.Series(numerals, dtype=pl.String)


def _as_text(cell: Any) -> str | None:
    try:
        return None if cell is None else orjson.dumps(cell).decode()
    except orjson.JSONEncodeError as error:
        raise unreadable("A value in the file is nested too deeply. Write one value to a key.") from error
