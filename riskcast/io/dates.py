"""Cells as dates, counted in days from 1970. Nothing is guessed: an open day and month order is refused."""

import re
from calendar import monthrange
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any, get_args

import numpy as np
import polars as pl

from riskcast.io.column import Column
from riskcast.io.numbers import BLANKS
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec import DateOrder
from riskcast.spec.codes import code_key

ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 (times are read as written on the wall clock)
_YEARS = range(1850, 2200)
_UNREADABLE = np.inf
_LONGEST_DATE = 300
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_TIME_OF_DAY = re.compile(r"[t :](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$")
_ISO = r"^(?:19|20)[0-9]{2}-[0-9]{2}-[0-9]{2}$"
_DATE_TYPES = frozenset({str, date, type(None)})
_FIRST_CELLS = 200
_DAY_COUNT = re.compile(r"\d{5}(?:\.\d+)?")
_NAMED_MONTH = re.compile(r"\s*\d+\W*[A-Za-z]{3}")
_DECORATION = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b")


def read_dates(column: Column, order: DateOrder | None) -> Floats:
    """The column as days, with NaN for a blank. A month, quarter or year stands for its last day."""
    cells = column.cells
    if isinstance(cells, list) and (known := _certain_days(cells)) is not None:
        return known
    if isinstance(cells, pl.Series) and isinstance(cells.dtype, pl.Date | pl.Datetime):
        stamps = cells.cast(pl.Datetime("ms")) if cells.dtype == pl.Date else cells.dt.replace_time_zone(None)
        days: Floats = stamps.dt.epoch("ms").cast(pl.Float64).to_numpy() / 86_400_000
        unreadable = (days < _days(_YEARS.start, 1, 1)) | (days > _days(_YEARS.stop - 1, 12, 31))
    else:
        distinct, index = column.distinct()
        readings = np.array([_readings(cell) for cell in distinct]).reshape(-1, len(ORDERS))
        order = order or _settle_order(column, readings, distinct, index)
        days = readings[:, ORDERS.index(order)][index]
        unreadable = np.isinf(days)
    if unreadable.any():
        repair = (
            "Write dates like 2024-03-31, between 1850 and 2199, with day and month in one order. "
            "For plain numbers, make `period` a number."
        )
        if _DAY_COUNT.fullmatch(code_key(cells[int(unreadable.argmax())])):
            repair = (
                "It may be a serial number, a count of days. Spreadsheets, SAS and R each count from another day, so "
                "format the column as dates and save it again; or, to use the counts as such, make `period` a number."
            )
        raise column.refuse("not_a_date", unreadable, "holds something that is not a date", repair)
    return days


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


@lru_cache(maxsize=4096)
def show_date(days: float) -> str:
    moment = _EPOCH + timedelta(seconds=round(days * 86_400))
    return moment.isoformat().removesuffix("T00:00:00")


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
    if failures.min() == 0 and (differ := np.ptp(readings[:, best], axis=1) > 0).any():
        choices = " or ".join(f'"{ORDERS[at]}"' for at in best)
        repair = f"Set `data.date_order` to {choices}, or write dates like 2024-03-31."
        raise column.refuse("ambiguous_date", differ[index], "does not show the order of day, month and year", repair)
    return ORDERS[int(best[0])]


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
    first, second, third = _readings(cell)
    if not first == second == third != _UNREADABLE:
        raise ValueError
    return first


def _readings(cell: Any) -> tuple[float, ...]:
    """The cell's day under each of `ORDERS`."""
    # Text keeps its trailing zeros: 2024.10 is October.
    text = cell if isinstance(cell, str) else code_key(cell)
    return _parse(text) if len(text) <= _LONGEST_DATE else (_UNREADABLE,) * len(ORDERS)


@lru_cache(maxsize=65_536)
def _parse(text: str) -> tuple[float, ...]:
    text = " ".join(text.lower().split())
    if text in BLANKS or text == "nat":
        return (np.nan,) * len(ORDERS)
    # As a number, 2024.10 loses its last digit; and 2024.5 may be half-way through the year.
    if re.fullmatch(r"\d{4}[.,][1-9]", text):
        return (_UNREADABLE,) * len(ORDERS)
    fraction = 0.0
    if clock := _TIME_OF_DAY.search(text):
        hour, minute, second, half = clock.groups()
        hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
        seconds = hours * 3600 + int(minute) * 60 + float(second or 0)
        fraction = seconds / 86_400 if seconds <= 86_400 else _UNREADABLE
        text = text[: clock.start()]
    parts = re.findall(r"\d+|[^\W\d]+", _DECORATION.sub("", re.sub(r"^(\d{6,8})\.0+$", r"\1", text)))
    return tuple(_day_of(parts, order) + fraction for order in ORDERS)


def _day_of(parts: list[str], order: DateOrder) -> float:
    try:
        return _days(*_year_month_day(parts, order))
    except (ValueError, OverflowError):
        return _UNREADABLE


def _year_month_day(parts: list[str], order: DateOrder) -> tuple[int, int, int | None]:
    day: str | None = None
    match parts:
        case [digits] if len(digits) == 8:
            fields = [digits[:2], digits[2:4], digits[4:]]
            if int(digits[:4]) in _YEARS and int(digits[4:6]) <= 12:
                fields = [digits[:4], digits[4:6], digits[6:]]
            return _year_month_day(fields, order)
        case [digits] if len(digits) == 6:
            year_leads = int(digits[:4]) in _YEARS
            year, month = (digits[:4], digits[4:]) if year_leads else (digits[2:], digits[:2])
        case [year] if len(year) == 4:
            month = "12"
        case [year, "q", quarter] | ["q", quarter, year]:
            month = str(3 * int(quarter))
        case [year, month] | [year, "m", month] if len(year) == 4 and year.isdigit():
            pass
        case [month, year] if month in _MONTHS or len(year) == 4:
            pass
        case [month, day, year] if month in _MONTHS:
            pass
        case [year, month, day] if len(year) == 4 or (order == "year_first" and len(day) < 4):
            pass
        case [day, month, year] if month in _MONTHS or order == "day_first":
            pass
        case [month, day, year] if order == "month_first":
            pass
        case _:
            raise ValueError(parts)
    # Two-digit years follow POSIX: 69 to 99 are in the 1900s.
    full_year = 1969 + (int(year) - 69) % 100 if len(year) == 2 else int(year)
    return full_year, _MONTHS.get(month) or int(month), None if day is None else int(day)


def _days(year: int, month: int, day: int | None) -> float:
    if year not in _YEARS:
        raise ValueError(year)
    return (date(year, month, monthrange(year, month)[1] if day is None else day) - _EPOCH.date()).days
