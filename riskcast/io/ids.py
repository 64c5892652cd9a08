"""Cells as the ids of subjects."""

import numpy as np
import polars as pl

from riskcast.io.column import Column
from riskcast.numerics.arrays import Ints
from riskcast.spec.codes import code_text

# A spreadsheet shows a number of twelve digits or more like 1.23457E+11, and saves it so.
_SHORTENED = r"^[0-9](?:[.,][0-9]+)?[eE]\+(?:1[1-9]|[2-9][0-9])$"
# What SQL clients and spreadsheets write where there is no value.
_NO_ID = r"^(?:NULL|\\N|#N/A|#[A-Z]+(?:/0)?[!?])?$"


def read_ids(column: Column) -> tuple[list[str], Ints]:
    """The ids as typed, in order of appearance, and each row's place among them."""
    cells, index = column.distinct()
    dtype = column.cells.dtype if isinstance(column.cells, pl.Series) else None
    if dtype and (dtype == pl.String or dtype.is_integer()):
        spellings = pl.Series(cells, dtype=dtype).cast(pl.String).str.strip_chars().fill_null("")
        rounded = np.zeros(len(cells), dtype=bool)
    else:
        spellings = pl.Series(
            [cell.strip() if isinstance(cell, str) else code_text(cell) for cell in cells], dtype=pl.String
        )
        exact = 2**24 if dtype == pl.Float32 else 2**53
        rounded = np.array([isinstance(cell, float) and abs(cell) >= exact for cell in cells], dtype=bool)
    if (rounded := rounded | spellings.str.contains(_SHORTENED).to_numpy()).any():
        problem = "holds ids that lost digits as floating-point numbers"
        raise column.refuse("rounded_id", rounded[index], problem, "Read or export the column as text.")
    if (blank := spellings.str.contains(_NO_ID).to_numpy()).any():
        raise column.refuse("blank_id", blank[index], "names no subject", "Give these rows an id, or remove them.")
    if spellings.n_unique() == len(texts := spellings.to_list()):
        return texts, index
    places: dict[str, int] = {}
    merged = np.array([places.setdefault(text, len(places)) for text in texts], dtype=np.int64)
    return list(places), merged[index]


def refuse_respelt_ids(column: Column, ids: list[str], subject: Ints, file: Ints) -> None:
    """007 and 7 are two subjects within a file, but in files of their own they are one that was saved two ways."""
    spellings: dict[str, list[int]] = {}
    for at, text in enumerate(ids):
        spellings.setdefault(code_text(text).lstrip("0"), []).append(at)
    pairs = [places[:2] for places in spellings.values() if len(places) > 1]
    if pairs:
        rows = np.flatnonzero(np.isin(subject, pairs))
        files: dict[int, set[int]] = {}
        for at, source in set(zip(subject[rows].tolist(), file[rows].tolist(), strict=True)):
            files.setdefault(at, set()).add(source)
        if apart := next((pair for pair in pairs if not files[pair[0]] & files[pair[1]]), None):
            shown = np.isin(np.arange(len(subject)), [np.argmax(subject == at) for at in apart])
            problem = "spells one id two ways in different files"
            raise column.refuse("respelt_id", shown, problem, "Export the ids the same way each time, or as one file.")
