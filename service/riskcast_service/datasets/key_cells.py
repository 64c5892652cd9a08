"""Compares the cells of a key's column as the library would read them: 7 with "7", and 31/03/2024 with 2024-03-31.

Earlier rows may hold anything, since it is their mistakes that are being corrected. A cell that cannot be read
matches only the same text.
"""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
import polars as pl

from riskcast import InputError, Notice
from riskcast.data.clock import without_noise
from riskcast.errors import counted, list_some, quote
from riskcast.io.column import Column
from riskcast.io.date_cells import NUMERAL, read_cell
from riskcast.io.dates import read_dates, read_dates_leniently
from riskcast.io.ids import certain_keys, id_texts, loose_keys, refuse_respelt_ids
from riskcast.io.numbers import read_numbers
from riskcast.io.table import FrameTable
from riskcast.spec.codes import code_key
from riskcast_service.datasets.keys import KeyColumn

_CELLS_SAMPLED = 200


def cell_texts(frame: pl.DataFrame, column: KeyColumn) -> pl.Series:
    """A chunk's cells as text. Numbers are read here, where their file's decimal mark is known."""
    if column.name not in frame:
        return pl.repeat("", frame.height, eager=True)
    if column.kind == "number":
        with suppress(InputError):
            numbers = read_numbers(FrameTable(frame, (), "").column(column.name, np.arange(frame.height)))
            return id_texts(pl.Series(without_noise(numbers, column.period)))
    return id_texts(frame[column.name])


def compare(
    column: KeyColumn, new: pl.Series, lines: pl.Series, old: pl.Series, *, is_first: bool, adding: bool
) -> tuple[pl.DataFrame, list[Notice]]:
    """Each `text` that means what one of the file's does, with a `value` that is equal for those that mean the same.

    `new` are the file's distinct texts, which first occur at `lines`, and `old` are those of the earlier rows.
    If the file's rows are being added, a cell is refused if it would leave in place the row that it is to correct.
    """
    texts = pl.concat([new, old])
    cells = Column(column.name, texts, lambda at: f"line {lines[at]}" if at < len(new) else "an earlier row")
    notices = []
    match column.kind or _infer_kind(new, old, is_first):
        case "id":
            values = certain_keys(texts)
            notices = _check_spellings(cells, values, len(new)) if adding else []
        case "date":
            values = _days(cells, column, new.is_in(old.implode()), adding)
        case _:
            values = _codes(texts)
    table = pl.DataFrame({"text": texts, "value": values.rank("dense")})
    return table.filter(pl.col("value").is_in(table["value"][: len(new)].implode())).unique("text"), notices


def _infer_kind(new: pl.Series, old: pl.Series, is_first: bool) -> str:
    """Plain numbers are not taken for dates, since 2003 and 202403 may well be ids."""
    samples = [side.filter(side != "").head(_CELLS_SAMPLED) for side in (new, old)]
    if any(2 * sum(map(_is_written_date, sample)) > len(sample) for sample in samples):
        return "date"
    # As ids 1.5 and 1.50 differ. They are ids only in a key's first column.
    return "code" if not is_first and pl.concat(samples).str.contains(r"^-?\d+[.,]\d*[1-9]").any() else "id"


def _is_written_date(text: str) -> bool:
    return not NUMERAL.fullmatch(text) and bool(np.isfinite(read_cell(text)).any())


def _codes(texts: Collection[str]) -> pl.Series:
    return pl.Series([code_key(text) for text in texts], dtype=pl.String)


def _days(cells: Column, column: KeyColumn, is_known: pl.Series, adding: bool) -> pl.Series:
    try:
        days = read_dates_leniently(cells, column.date_order, column.epoch)[0]
    except InputError:
        # The order of day and month does not matter to a file that only repeats earlier cells to the letter.
        if is_known.all():
            return _codes(cells.cells)
        raise
    if adding and np.isinf(days[: len(is_known)][~is_known.to_numpy()]).any():
        # The library words the refusal. It is shown only the cells that are new, or that it can read.
        shown = np.isfinite(days)
        shown[: len(is_known)] |= ~is_known.to_numpy()
        at = np.flatnonzero(shown)
        shown_cells = Column(cells.name, pl.Series(cells.cells).gather(at), lambda place: cells.locate(int(at[place])))
        read_dates(shown_cells, column.date_order, column.epoch)
    return pl.Series(
        [f"day {day:.8f}" if np.isfinite(day) else code_key(text) for day, text in zip(days, cells.cells, strict=True)]
    )


def _check_spellings(cells: Column, ids: pl.Series, count: int) -> list[Notice]:
    """Of the first `count` ids, which are the file's: those that are new, but much like an earlier one."""
    unknown = ~ids[:count].is_in(ids[count:].implode())
    if not unknown.any():
        return []
    loose = loose_keys(ids)
    doubtful = unknown & loose[:count].is_in(loose[count:].implode())
    if not doubtful.any():
        return []
    at = loose.is_in(loose[:count].filter(doubtful).implode()).arg_true().to_numpy()
    twins = Column(cells.name, ids.gather(at), lambda place: cells.locate(int(at[place])))
    refuse_respelt_ids(twins, *twins.distinct(), (at >= count).astype(np.int64))
    total = int(doubtful.sum())
    lines = list_some((cells.locate(row) for row in doubtful.arg_true()), total)
    detail = (
        f"In {quote(cells.name)}, {counted(total, 'new id')} may be another spelling of an earlier one ({lines}). "
        "Their rows were added, and replaced none."
    )
    return [Notice("respelt_id", detail)]
