"""Columns that a request names besides the model's own. Each subject gives its last value by the landmark."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from riskcast.data.placeholders import placeholder_notices
from riskcast.data.rows import Rows
from riskcast.data.subject_warnings import warn
from riskcast.errors import InputError, Notice, quote
from riskcast.io.column import Column
from riskcast.io.numbers import read_numbers
from riskcast.numerics.arrays import Floats, Ints, carry_forward, ends_group
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.codes import code_text, key_among
from riskcast.spec.requests import Maturity, PeriodsLeft

MOST_SEGMENTS = 100
_NOT_GUESSED = "Fill it in: a loss is not guessed."


def periods_left(rows: Rows, landmarks: Floats, maturity: Maturity | None, notices: list[list[Notice]]) -> Ints:
    """The period in which a subject matures still counts."""
    if maturity is None or isinstance(maturity, int):
        return np.array([maturity or LONGEST_HORIZON]).repeat(len(landmarks))
    left = until_maturity(rows, landmarks, maturity)
    warn(notices, "no_maturity", np.isnan(left), f"{quote(maturity_name(maturity))} is blank, so its curves run on.")
    return whole_periods(left, notices)


def maturity_name(maturity: Maturity | None) -> str:
    """Its column's, if it has one."""
    name = maturity.periods_left if isinstance(maturity, PeriodsLeft) else maturity
    return name if isinstance(name, str) else "maturity"


def until_maturity(rows: Rows, landmarks: Floats, maturity: Maturity | None) -> Floats:
    """In periods, rounded up; NaN where there is none."""
    if maturity is None or isinstance(maturity, int):
        return np.full(len(landmarks), maturity or np.nan, dtype=np.float64)
    column = rows.column(maturity_name(maturity))
    if (counts := _counts_of_periods(column, rows, isinstance(maturity, PeriodsLeft))) is None:
        return np.ceil(rows.clock.periods(landmarks, _latest(rows.clock.read(column), rows), aligned=True))
    # A count on an earlier row has run down since. A row with no time of its own is as of the landmark.
    dated = _latest(np.where(np.isnan(counts), np.nan, rows.time), rows) if rows.spec.data.time else landmarks
    return np.asarray(np.ceil(_latest(counts, rows) - rows.clock.periods(dated, landmarks, aligned=True)))


def whole_periods(left: Floats, notices: list[list[Notice]]) -> Ints:
    warn(notices, "past_maturity", left < 1, "It is still open at its maturity, and is given one more period.")
    return np.where(np.isnan(left), LONGEST_HORIZON, np.clip(left, 1, LONGEST_HORIZON)).astype(np.int64)


def _counts_of_periods(column: Column, rows: Rows, is_stated: bool) -> Floats | None:
    """Where times are dates, a column of small numbers can only be counts."""
    if is_stated:
        return read_numbers(column, hint="for a column of maturity dates, give its name alone")
    if rows.spec.dated and not rows.spec.data.epoch:
        with suppress(InputError):
            if np.fmax.reduce(counts := read_numbers(column)) <= LONGEST_HORIZON:
                return counts
    return None


def amounts(
    rows: Rows, source: str | float, most: float, repair: str, least: float = 0, if_blank: str = _NOT_GUESSED
) -> Floats:
    """From a column, or the same for all."""
    if not isinstance(source, str):
        return np.full(len(rows.ids), float(source))
    column, last = rows.column(source), ends_group(rows.subject)
    values = carry_forward(read_numbers(column), rows.subject)
    if (blank := last & np.isnan(values)).any():
        raise column.refuse("blank_column", blank, "has no value by the landmark", if_blank)
    if (outside := last & ((values < least) | (values > most))).any():
        raise column.refuse("out_of_bounds", outside, f"must be from {least:g} to {most:g}", repair)
    return values[last]


def exposure_notices(source: str | float, exposure: Floats) -> Iterator[Notice]:
    """An exposure of 0 is a real one."""
    repair = "Unless they are real amounts, the losses are wrong: correct them."
    return placeholder_notices(str(source), exposure[exposure > 0], repair)


def segments(rows: Rows, name: str) -> dict[str, Ints]:
    """Each segment's subjects, in order of name. Spellings merge as a category's do; blanks are the segment ""."""
    cells, index = rows.column(name).distinct()
    texts = np.array([*map(code_text, cells), ""], dtype=object)
    latest = _latest(np.where(texts[index] == "", np.nan, index), rows)
    used, spelling = np.unique(np.nan_to_num(latest, nan=len(cells)).astype(np.int64), return_inverse=True)
    key = key_among(texts[used].tolist())
    shown = {key(text): text for text in sorted(texts[used], reverse=True)}
    if len(shown) > MOST_SEGMENTS:
        detail = f"Column {quote(name)} makes {len(shown):,} segments; the limit is {MOST_SEGMENTS}. Group its values."
        raise InputError("too_large", detail)
    names = sorted(shown.values())
    place = np.array([names.index(shown[key(text)]) for text in texts[used]])[spelling]
    return {each: np.flatnonzero(place == at) for at, each in enumerate(names)}


def warn_of_dates(rows: Rows, name: str, notices: list[list[Notice]]) -> None:
    """Of values that are not as of the landmark's own row."""
    last = rows.take(ends_group(rows.subject))
    cells, index = last.column(name).distinct()
    blank = np.array([code_text(cell).casefold() in ("", "nan") for cell in cells])[index]
    warn(notices, "blank_at_landmark", blank, f"{quote(name)} is blank; used its last known value, if any.")
    detail = f"{quote(name)} comes from a row dated after the landmark, which is right only if it never changes."
    warn(notices, "after_landmark", last.repeated, detail)


def _latest(by_row: Floats, rows: Rows) -> Floats:
    return carry_forward(by_row, rows.subject)[ends_group(rows.subject)]
