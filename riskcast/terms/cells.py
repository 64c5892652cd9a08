"""One column's cells as its covariate reads them: with its codes for a blank, and the codes that it flags."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl

from riskcast.data.placeholders import placeholder_notices
from riskcast.errors import InputError, Notice
from riskcast.io.column import Column
from riskcast.io.numbers import not_numbers, read_numbers
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec.codes import code_text
from riskcast.spec.covariates import Covariate

_HINT = 'list a code in `missing_codes` or `flag_codes`, or for a column of labels set "kind": "category"'
# A column of single precision holds 99.99 only to within this share of it.
_ROUNDING = 1e-7


def read_levels(column: Column, covariate: Covariate) -> tuple[Floats, tuple[str, ...]]:
    """Each cell's place among the spellings, or NaN for a blank."""
    cells, index = column.distinct()
    spellings = tuple(map(code_text, cells))
    if covariate.missing_codes:
        blanks = {code.casefold() for code in covariate.missing_codes}
        spellings = tuple("" if text.casefold() in blanks else text for text in spellings)
    return np.array([at if text else np.nan for at, text in enumerate(spellings)], float).take(index), spellings


def read_number_cells(column: Column, covariate: Covariate) -> Floats:
    """Before any transform, with NaN for a blank or a code."""
    return read_coded(column, covariate)[0]


def read_coded(column: Column, covariate: Covariate) -> tuple[Floats, Floats | None]:
    """Each cell's number, and its flag: 0 for a number, NaN for a blank, and from 1 a place in `flag_codes`.

    One more than their count is text that the covariate does not list. There are no flags if none is raised.
    """
    if not covariate.has_codes:
        return read_numbers(column, _HINT), None
    codes, flags = (*covariate.flag_codes, *covariate.missing_codes), len(covariate.flag_codes)
    meanings = np.array([*range(1, flags + 1), *[np.nan] * (len(codes) - flags), 0], dtype=np.float64)
    flag = meanings[_text_places(column, codes)]
    column = _blanked(column, flag != 0)
    try:
        values = np.array(read_numbers(column, _HINT))
    except InputError as error:
        if error.code != "not_a_number" or covariate.unseen != "warn":
            raise
        flag[unlisted := not_numbers(column)] = flags + 1
        values = np.array(read_numbers(_blanked(column, unlisted)))
    flag[np.isnan(values) & (flag == 0)] = np.nan
    for code, meaning in zip(codes, meanings.tolist(), strict=False):
        with suppress(ValueError):
            number = float(code)
            flag[values == number if number.is_integer() else abs(values - number) <= _ROUNDING * abs(number)] = meaning
    values[flag != 0] = np.nan
    return values, flag if (flag > 0).any() else None


def unlisted_placeholders(column: Column, covariate: Covariate) -> Iterator[Notice]:
    repair = "Unless they are real values, list them in the covariate's `missing_codes`: they distort its effect."
    return placeholder_notices(column.name, read_number_cells(column, covariate), repair)


def _text_places(column: Column, codes: Sequence[str]) -> Ints:
    """Each cell's place among the codes if it is text, and otherwise −1."""
    places, cells = {code.casefold(): at for at, code in enumerate(codes)}, column.cells
    if isinstance(cells, pl.Series) and cells.dtype != pl.String:
        return np.full(len(cells), -1)
    distinct, index = column.distinct()
    found = [places.get(code_text(cell).casefold(), -1) if isinstance(cell, str) else -1 for cell in distinct]
    return np.array(found, dtype=np.int64)[index]


def _blanked(column: Column, where: Flags) -> Column:
    if not where.any():
        return column
    if isinstance(column.cells, pl.Series):
        return replace(column, cells=column.cells.set(pl.Series(where), None))
    return replace(column, cells=[None if blank else cell for cell, blank in zip(column.cells, where, strict=True)])
