"""Columns as dates, counted in days from 1970. Nothing is guessed: an open day and month order is refused."""

import re
from collections.abc import Collection
from dataclasses import replace
from datetime import date, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from riskcast.errors import counted, quote
from riskcast.io.column import Column
from riskcast.io.date_cells import (
    DAY_ZERO,
    NUMERAL,
    ORDERS,
    UNREADABLE,
    YEARS,
    cell_key,
    day_number,
    has_short_year,
    read_cell,
)
from riskcast.io.numeric_dates import MMYYYY, YYMM, find_packing, hides_days, month_packing, serial_days
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec.codes import code_key, code_text
from riskcast.spec.tables import DateOrder, Epoch

__all__ = [
    "ORDERS",
    "blank_missing",
    "calendar_parts",
    "certain_dates",
    "keeps_one_day",
    "read_dates",
    "read_dates_and_order",
    "read_dates_leniently",
    "show_date",
]

_ISO = r"^(?:19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}$"
_DATE_TYPES = frozenset({str, date, type(None)})
_FIRST_CELLS = 200
_NAMED_MONTH = re.compile(r"\s*\d+\W*[A-Za-z]{3}")
_SERIAL = re.compile(r"(?:\d{5}|\d{9,19})(?:\.\d+)?")
_FIRST_DAY, _LAST_DAY = day_number(YEARS.start, 1, 1), day_number(YEARS.stop - 1, 12, 31)
_TWENTY_YEARS = 7305
_CENTURY = 36_525


def read_dates(column: Column, order: DateOrder | None, epoch: Epoch | None = None) -> Floats:
    """The column as days, with NaN for a blank. A month, quarter or year stands for its last day."""
    if isinstance(column.cells, list) and (known := _certain_days(column.cells)) is not None:
        return known
    return read_dates_and_order(column, order, epoch)[0]


def read_dates_and_order(
    column: Column, order: DateOrder | None, epoch: Epoch | None
) -> tuple[Floats, DateOrder | None]:
    """The days, and the order that the column was read in, if a few of its cells might not show it."""
    days, needed = read_dates_leniently(column, order, epoch)
    if (unreadable := (days < _FIRST_DAY) | (days >= _LAST_DAY + 1)).any():
        repair = _repair(column, unreadable, epoch)
        raise column.refuse("not_a_date", unreadable, "holds something that is not a date", repair)
    return days, needed


def read_dates_leniently(
    column: Column, order: DateOrder | None, epoch: Epoch | None
) -> tuple[Floats, DateOrder | None]:
    """`read_dates_and_order`, with infinity for a cell that is not a date. An open order is still refused."""
    cells = column.cells
    if isinstance(cells, pl.Series) and isinstance(cells.dtype, pl.Date | pl.Datetime):
        stamps = cells.cast(pl.Datetime("ms")) if cells.dtype == pl.Date else cells.dt.replace_time_zone(None)
        days: Floats = stamps.dt.epoch("ms").cast(pl.Float64).to_numpy() / 86_400_000
        needed = None
    else:
        if isinstance(cells, pl.Series) and cells.dtype == pl.Float32:
            column = replace(column, cells=cells.cast(pl.String))
        distinct, index = column.distinct()
        readings = np.array([read_cell(cell) for cell in distinct]).reshape(-1, len(ORDERS))
        needed = _read_numerals(column, readings, distinct, index, order, epoch)
        order = order or _settle_order(column, readings, distinct, index)
        found = readings[:, ORDERS.index(order)]
        if (np.isfinite(found)[:, None] & (readings != found[:, None])).any():
            needed = order
        _refuse_two_centuries(column, found, distinct, index)
        days = found[index]
    return days, needed


def blank_missing(column: Column, codes: Collection[str]) -> Column:
    """With a blank for each cell that is one of the codes, however its number or its day is spelt."""
    keys, (distinct, index) = set(map(cell_key, codes)), column.distinct()
    missing = np.array([cell_key(cell) in keys for cell in distinct], dtype=bool)[index]
    if isinstance(column.cells, list):
        return replace(column, cells=[None if gone else cell for cell, gone in zip(column.cells, missing, strict=True)])
    return (
        replace(column, cells=column.cells.clone().scatter(np.flatnonzero(missing), None)) if missing.any() else column
    )


def certain_dates(text: pl.Series) -> pl.Series | None:
    """The cells as dates, if each is written like 2024-03-31. They then read the same as ids or codes too."""
    if (
        not text.head(_FIRST_CELLS).str.contains(_ISO).all()
        or not (found := text.unique().drop_nulls()).str.contains(_ISO).all()
    ):
        return None
    dates = found.str.to_date("%Y-%m-%d", strict=False)
    return None if dates.has_nulls() or dates.is_empty() else text.replace_strict(found, dates)


def calendar_parts(days: Floats) -> tuple[Ints, Ints, Flags]:
    """Months since 1970, the day of the month, and whether that is the month's last day."""
    whole = np.floor(days).astype(np.int64)
    month, month_tomorrow = np.array([whole, whole + 1]).astype("datetime64[D]").astype("datetime64[M]")
    return month.astype(np.int64), whole - month.astype("datetime64[D]").astype(np.int64) + 1, month != month_tomorrow


def keeps_one_day(days: Floats) -> bool:
    """Whether six or more distinct dates all fall on one day of the month, or on its last."""
    _, day, is_month_end = calendar_parts(days)
    return len(days) >= 6 and bool((days % 1 == 0).all() and (is_month_end.all() or np.ptp(day) == 0))


@lru_cache(maxsize=4096)
def show_date(days: float) -> str:
    moment = DAY_ZERO + timedelta(seconds=round(days * 86_400))
    return moment.isoformat().removesuffix("T00:00:00")


def _read_numerals(
    column: Column, readings: Floats, distinct: list[Any], index: Ints, order: DateOrder | None, epoch: Epoch | None
) -> DateOrder | None:
    """Overwrites the readings of plain numbers that only the epoch, or the column as a whole, can explain.
    Returns the order that would explain a few of them."""
    at = np.flatnonzero([bool(NUMERAL.fullmatch(code_key(cell))) for cell in distinct])
    if len(at) == 0:
        return None
    numbers = np.array([float(code_key(distinct[each])) for each in at])
    if epoch:
        # Packed dates have more digits than a count of days, and fewer than one of seconds.
        is_packed = (numbers >= 100_000) & (numbers % 86_400 != 0) & np.isfinite(readings[at]).any(axis=1)
        days = serial_days(numbers[~is_packed], epoch)
        readings[at[~is_packed]] = np.nan_to_num(days, nan=UNREADABLE)[:, None]
        return None
    if hides_days(numbers):
        repair = "Write the years with four digits, like 2020-01-31."
        raise column.refuse("ambiguous_date", np.isin(index, at), "seems to hold dates written as YYMMDD", repair)
    if (packing := month_packing(np.unique(numbers), order)) is None:
        return None
    fits, (years, months, _) = packing.fits(numbers), packing.split(numbers)
    if packing == YYMM:
        if order != packing.order:
            repair = 'Set `data.date_order` to "year_first", or write months like 2024-03.'
            raise column.refuse("ambiguous_date", np.isin(index, at), "seems to hold months written as YYMM", repair)
        if np.isfinite(readings[at]).all() and not packing.is_shown(np.unique(numbers)):
            repair = "Write months like 2020-03, and years like 2003-12-31."
            raise column.refuse("ambiguous_date", np.isin(index, at), "may hold years, or months as YYMM", repair)
        years = 1969 + (years - 2069) % 100
    for each, year, month in zip(at[fits], years[fits], months[fits], strict=True):
        readings[each] = day_number(round(year), round(month), None)
    return packing.order


def _repair(column: Column, unreadable: Flags, epoch: Epoch | None) -> str:
    """Of the commonest cell that cannot be read."""
    distinct, index = column.distinct()
    counts = np.bincount(index[unreadable])
    text = code_text(distinct[int(counts.argmax())])
    cells = counted(int(counts.max()), "cell")
    missing = f"If {quote(text)}, in {cells}, stands for no time, list it in `data.missing_times`."
    if epoch and NUMERAL.fullmatch(text):
        return f"It is no date as a count from `data.epoch`, or its unit is not certain. {missing}"
    numbers = np.unique([float(key) for key in map(code_key, distinct) if NUMERAL.fullmatch(key)])
    if _SERIAL.fullmatch(text) and set(text) != {"9"} and not find_packing(numbers):
        months = ' For a month and a year, set `data.date_order` to "month_first".'
        return (
            "It may be a serial number. Programs count from different days, so say whose it is in `data.epoch` "
            '("excel", "excel_1904", "sas", "stata", "r" or "unix"), or format the column as dates and save it again. '
            "To use the counts as such, make `period` a number."
        ) + months * bool(MMYYYY.fits(np.array([float(text)]))[0])
    return (
        "Write dates like 2024-03-31, between 1850 and 2199, with day and month in one order. "
        f"For plain numbers, make `period` a number. {missing}"
    )


def _refuse_two_centuries(column: Column, days: Floats, distinct: list[Any], index: Ints) -> None:
    """Two-digit years that run on from 68 to 69 have been torn a century apart."""
    known = np.sort(days[np.isfinite(days)])
    if len(known) < 2 or known[-1] - known[0] < _CENTURY - _TWENTY_YEARS:
        return
    short = np.isfinite(days) & np.array([has_short_year(cell) for cell in distinct])
    if len(known := np.sort(days[short])) < 2:
        return
    across, gaps = _CENTURY - (known[-1] - known[0]), np.diff(known)
    if across < min(gaps.max(), _TWENTY_YEARS):
        late = days > known[gaps.argmax()]
        odd = min((short & late)[index], (short & ~late)[index], key=np.count_nonzero)
        repair = "Two-digit years are read as 1969 to 2068. Write the years with four digits."
        raise column.refuse("ambiguous_date", odd, "has two-digit years that would land a century off", repair)


def _settle_order(column: Column, readings: Floats, distinct: list[Any], index: Ints) -> DateOrder:
    """The one order that reads every cell or, if none does, the most."""
    # 17-05-31 may start with its year, but nobody writes 31-Mar-24 that way unasked.
    names_months = any(isinstance(cell, str) and _NAMED_MONTH.match(cell) for cell in distinct)
    failures = np.bincount(index, minlength=len(distinct)) @ np.isinf(readings[:, : 2 if names_months else 3])
    best = np.flatnonzero(failures == failures.min())
    # In 31/03/24 the year is taken to come last only if the days then look like days, and otherwise would not.
    if failures.min() == 0 and best[-1] == 2 != best[0]:
        last, first = (_has_natural_days(readings[:, order]) for order in (best[0], 2))
        best = best[:-1] if last and not first else best
    # Cells that no order reads are refused later, as what they are.
    readable = np.isfinite(readings[:, best]).all(axis=1)
    options = readings[readable][:, best]
    if (differ := np.ptp(options, axis=1) > 0).any():
        if (monthly := _monthly_order(options)) is not None:
            return ORDERS[int(best[monthly])]
        if failures.min() == 0:
            example = int(differ.argmax())
            choices = " or ".join(
                f'"{ORDERS[at]}" ({show_date(day)})' for at, day in zip(best, options[example], strict=True)
            )
            cell = quote(distinct[np.flatnonzero(readable)[example]])
            repair = f"Set `data.date_order` by what {cell} means, to {choices}; or write dates like 2024-03-31."
            bad = np.isin(index, np.flatnonzero(readable)[differ])
            raise column.refuse("ambiguous_date", bad, "does not show the order of day, month and year", repair)
    return ORDERS[int(best[0])]


def _monthly_order(options: Floats) -> int | None:
    """The reading that keeps to one day of the month, if every other crams the dates into one month of the year."""
    parts = [calendar_parts(np.unique(np.floor(days))) for days in options.T]
    spread = [at for at, (month, _, _) in enumerate(parts) if np.ptp(month % 12) > 0]
    if len(spread) != 1:
        return None
    month, day, _ = parts[spread[0]]
    # A few days of one January could be daily reports; not so those of several years, or exactly twelve.
    is_certain = len(month) == 12 or (len(month) >= 3 and np.ptp(month // 12) > 0)
    return spread[0] if is_certain and np.ptp(day) == 0 else None


def _has_natural_days(days: Floats) -> bool:
    """Real dates keep to one day of the month, or to its end, or else spread over most of it."""
    _, day, is_month_end = calendar_parts(np.unique(days[~np.isnan(days)]))
    used = len(np.unique(np.where(is_month_end, 0, day)))
    return used == 1 or used >= 20


def _certain_days(cells: list[Any]) -> Floats | None:
    """None unless each cell of these JSON rows is blank, or a date that reads the same in every order."""
    if not _DATE_TYPES.issuperset(map(type, cells)):
        return None
    try:
        return np.fromiter(map(_certain_day, cells), np.float64, len(cells))
    except ValueError:
        return None


@lru_cache(maxsize=65_536)
def _certain_day(cell: str | date | None) -> float:
    """It raises for any other cell, so that only dates, which are short, are remembered."""
    if cell is None:
        return np.nan
    first, second, third = read_cell(cell)
    # What "2003" means depends on the spec.
    if not first == second == third != UNREADABLE or re.fullmatch(r"\d{4}(?:\.\d+)?", code_key(cell)):
        raise ValueError
    return first
