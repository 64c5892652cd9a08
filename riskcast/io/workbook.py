"""One sheet of an xlsx workbook as frames of text cells, so that it follows the same rules as CSV."""

from collections.abc import Iterator
from typing import IO, Literal

import fastexcel
import numpy as np
import polars as pl

from riskcast.errors import InputError, counted, list_some, quote
from riskcast.io.compression import open_zip, stream_size
from riskcast.io.decimal_mark import find_decimal_mark, merge_numbers_into_text, with_decimal_mark
from riskcast.io.header import SAMPLE_ROWS, Record, find_header
from riskcast.io.layout import data_rows, trim_cells
from riskcast.io.reading import CELLS_PER_BATCH, MAX_COLUMNS, ReadState, check_width, unreadable
from riskcast.io.table import LINE, normalised_name
from riskcast.io.workbook_scan import NO_RESULT, SheetScan, Workbook, cell_name, corrupt_workbook

_MAX_WORKBOOK_BYTES = 2**28
# If one sheet has this many times the cells of any other, the others are taken to be notes.
_DOMINANCE = 10
# A spreadsheet keeps 15 digits of a number.
_FIRST_ROUNDED = 1e15


def read_workbook(stream: IO[bytes], state: ReadState) -> Iterator[pl.DataFrame]:
    if stream_size(stream) > _MAX_WORKBOOK_BYTES:
        raise InputError("too_large", f"The workbook is over {_MAX_WORKBOOK_BYTES:,} bytes. Save the sheet as CSV.")
    sheet = _choose_sheet(Workbook(open_zip(stream)), state)
    state.reading.sheet = sheet.name
    check_width(len(sheet.columns))
    stream.seek(0)
    texts, numbers = _load(stream.read(), sheet)
    # Empty columns are not loaded, but they count where names go by position.
    places = sorted(sheet.columns) if max(sheet.columns) < MAX_COLUMNS else list(range(texts.width))
    header = find_header(_first_rows(texts, numbers, places, state), state, places[-1] + 1)
    by_place, line = dict(enumerate(header.names)), header.first_line - 1
    names = [by_place.pop(at, "") for at in places]
    empty = [pl.lit(None, pl.String).alias(name) for name in by_place.values() if name]
    texts, numbers = texts.slice(line), numbers.slice(line)
    mark = find_decimal_mark([text.alias(name) for text, name in zip(texts, names, strict=True) if name], state)
    _warn_of_errors(sheet, line, state)
    cells = [
        merge_numbers_into_text(text, _format_numbers(values), mark)
        for text, values in zip(texts, numbers, strict=True)
    ]
    rows = pl.DataFrame([*cells, pl.int_range(line + 1, sheet.height + 1, eager=True).alias(LINE)])
    for batch in data_rows(rows.iter_slices(1 + CELLS_PER_BATCH // rows.width), names, state, []):
        yield with_decimal_mark(batch.with_columns(empty).select(*filter(None, header.names), LINE), mark)


def _choose_sheet(workbook: Workbook, state: ReadState) -> SheetScan:
    if wanted := state.options.sheet:
        alike = [name for name in workbook.paths if normalised_name(name) == normalised_name(wanted)]
        if wanted not in alike and len(alike) != 1:
            listed = list_some(map(quote, workbook.paths), len(workbook.paths), 10)
            raise unreadable(f"The workbook has no sheet {quote(wanted)}. Set `sheet` to one of {listed}.")
        names = [wanted] if wanted in alike else alike
    else:
        names = workbook.visible
    tables = [sheet for sheet in map(workbook.scan, names) if len(sheet.columns) >= state.least_columns]
    if not tables:
        raise unreadable("The sheet holds no table. It needs a header row and two columns or more; or set `sheet`.")
    fullest, *others = sorted(tables, key=lambda sheet: -sheet.filled)
    # A sheet with the same columns may be where the table goes on.
    if any(sheet.filled * _DOMINANCE > fullest.filled or sheet.columns == fullest.columns for sheet in others):
        listed = list_some((quote(sheet.name) for sheet in tables), len(tables), 10)
        raise InputError("ambiguous_file", f"The workbook has several tables. Set `sheet` to one of {listed}.")
    if others:
        listed = list_some((quote(sheet.name) for sheet in others), len(others))
        state.warn("sheet_guessed", f"Sheet {quote(fullest.name)} was read, and not {listed}. Set `sheet` to say.")
    return fullest


def _load(content: bytes, sheet: SheetScan) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The sheet's text, dates and errors, and separately its numbers, which fastexcel would round if read as text."""
    texts, numbers = _load_as("string", content, sheet), _load_as("float", content, sheet)
    for column in sheet.columns:
        errors = sheet.errors[column]
        is_text = np.zeros(sheet.height, dtype=bool)
        is_text[sheet.text_rows[column]] = is_text[list(errors)] = True
        text = texts[column].scatter(list(errors), list(errors.values()))
        text_mask = pl.Series(is_text)
        numbers[column] = numbers[column].set(text_mask, None)
        dates = text.str.strip_suffix(" 00:00:00").set(numbers[column].is_not_null(), None)
        texts[column] = trim_cells(text.zip_with(text_mask, dates))
    return pl.DataFrame(list(texts.values())), pl.DataFrame(list(numbers.values()))


def _load_as(kind: Literal["string", "float"], content: bytes, sheet: SheetScan) -> dict[int, pl.Series]:
    """By column, each from the sheet's first row to its last."""
    try:
        loaded = fastexcel.read_excel(content).load_sheet(sheet.name, header_row=None, skip_rows=0, dtypes=kind)
        columns = dict(
            zip((each.absolute_index for each in loaded.selected_columns), pl.DataFrame(loaded), strict=True)
        )
    except BaseException as error:
        # A panic in fastexcel is of a class that cannot be imported.
        if isinstance(error, fastexcel.FastExcelError | ValueError) or type(error).__name__ == "PanicException":
            raise corrupt_workbook() from error
        raise
    empty = pl.Series(dtype=pl.String if kind == "string" else pl.Float64)
    found = {at: columns.get(at, empty).alias(str(at)) for at in sorted(sheet.columns)}
    if any(len(column) > sheet.height for column in found.values()):
        raise corrupt_workbook()
    return {at: column.extend_constant(None, sheet.height - len(column)) for at, column in found.items()}


def _format_numbers(numbers: pl.Series) -> pl.Series:
    """Numbers as text. One that may have lost digits gets an exponent, so that it is refused as an id."""
    numerals = numbers.cast(pl.String).str.strip_suffix(".0")
    long = (numbers.abs() >= _FIRST_ROUNDED).arg_true()
    return numerals.scatter(long, [np.format_float_scientific(each, trim="-") for each in numbers.gather(long)])


def _first_rows(texts: pl.DataFrame, numbers: pl.DataFrame, places: list[int], state: ReadState) -> list[Record]:
    """The first rows that are not empty, each up to its last filled cell."""
    filled = texts.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    filled |= numbers.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    row_indices = filled.arg_true()
    row_indices = row_indices.filter(row_indices >= (state.options.header_row or 1) - 1).head(SAMPLE_ROWS)
    cells = [
        merge_numbers_into_text(text[row_indices], _format_numbers(values[row_indices]), None)
        for text, values in zip(texts, numbers, strict=True)
    ]
    rows = []
    for index, row in zip(row_indices, pl.DataFrame(cells).iter_rows(), strict=True):
        found = {at: cell for at, cell in zip(places, row, strict=True) if cell is not None}
        rows.append((index + 1, [found.get(at, "") for at in range(max(found) + 1)]))
    if not rows and not state.options.header_row:
        raise unreadable("The sheet holds no table. It needs a header row and two columns or more; or set `sheet`.")
    return rows


def _warn_of_errors(sheet: SheetScan, first_row: int, state: ReadState) -> None:
    errors = [(row, column, error) for column, own in sheet.errors.items() for row, error in own.items()]
    if errors := sorted(each for each in errors if each[0] >= first_row and each[2] != "#N/A"):
        cells = list_some((f"{quote(error)} in {cell_name(row, column)}" for row, column, error in errors), len(errors))
        uncalculated = any(error == NO_RESULT for _, _, error in errors)
        repair = (
            "Open the workbook in a spreadsheet and save it, to store its formulas' results." if uncalculated else ""
        )
        detail = f"The sheet has {counted(len(errors), 'cell')} with no value: {cells}. {repair or 'Correct them.'}"
        state.warn("error_cells", detail)
