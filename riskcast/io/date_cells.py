"""One cell as a date, under each order of day, month and year."""

import re
from calendar import monthrange
from contextlib import suppress
from datetime import date, datetime
from functools import lru_cache
from typing import Any, get_args

import numpy as np

from riskcast.io.numbers import BLANKS
from riskcast.spec import DateOrder
from riskcast.spec.codes import code_key

ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)
DAY_ZERO = datetime(1970, 1, 1)  # noqa: DTZ001 (times are read as written on the wall clock)
YEARS = range(1850, 2200)
UNREADABLE = np.inf
NUMERAL = re.compile(r"-?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:e\+?[0-9]{1,2})?")

_LONGEST_DATE = 300
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: at for at, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, 9)}
_TIME_OF_DAY = re.compile(r"[t :](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$")
_DECORATION = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b")


def read_cell(cell: Any) -> tuple[float, ...]:
    """The cell's day under each of `ORDERS`."""
    # Text keeps its trailing zeros: 2024.10 is October.
    text = cell if isinstance(cell, str) else code_key(cell)
    return _parse(text) if len(text) <= _LONGEST_DATE else (UNREADABLE,) * len(ORDERS)


def cell_key(cell: Any) -> object:
    """The same for each spelling of one number or one day, even of a day outside `YEARS`, such as 9999-12-31."""
    text = code_key(cell)
    if NUMERAL.fullmatch(text):
        return float(text)
    days = set()
    for order in ORDERS if len(text) <= _LONGEST_DATE else ():
        with suppress(ValueError, OverflowError):
            year, month, day = _year_month_day(_split(text)[0], order)
            days.add(date(year, month, day or 0))
    return days.pop() if len(days) == 1 else text


def has_short_year(cell: Any) -> bool:
    """For a cell that reads as a date: whether its year has two digits."""
    return isinstance(cell, str) and not re.search(r"\d{4}", "-".join(_split(cell.lower().strip())[0]))


@lru_cache(maxsize=65_536)
def _parse(text: str) -> tuple[float, ...]:
    text = " ".join(text.lower().split())
    if text in BLANKS or text == "nat":
        return (np.nan,) * len(ORDERS)
    # As a number, 2024.10 loses its last digit; and 2024.5 may be half-way through the year.
    if re.fullmatch(r"\d{4}[.,][1-9]|-\d+", text):
        return (UNREADABLE,) * len(ORDERS)
    parts, fraction = _split(text)
    return tuple(_day_of(parts, order) + fraction for order in ORDERS)


def _split(text: str) -> tuple[list[str], float]:
    """The date's words and numbers, and the time as a fraction of the day."""
    fraction = 0.0
    if clock := _TIME_OF_DAY.search(text):
        hour, minute, second, half = clock.groups()
        hours = int(hour) % 12 + (12 if half == "pm" else 0) if half else int(hour)
        seconds = hours * 3600 + int(minute) * 60 + float(second or 0)
        fraction = seconds / 86_400 if seconds <= 86_400 else UNREADABLE
        text = text[: clock.start()]
    return re.findall(r"\d+|[^\W\d]+", _DECORATION.sub("", re.sub(r"^(\d{6,8})\.0+$", r"\1", text))), fraction


def _day_of(parts: list[str], order: DateOrder) -> float:
    try:
        return day_number(*_year_month_day(parts, order))
    except (ValueError, OverflowError):
        return UNREADABLE


def _year_month_day(parts: list[str], order: DateOrder) -> tuple[int, int, int | None]:
    day: str | None = None
    match parts:
        case [digits] if len(digits) in (7, 8):
            # As a number, 01032024 loses its first digit.
            digits = digits.zfill(8)
            fields = [digits[:2], digits[2:4], digits[4:]]
            if int(digits[:4]) in YEARS and int(digits[4:6]) <= 12:
                fields = [digits[:4], digits[4:6], digits[6:]]
            return _year_month_day(fields, order)
        case [digits] if len(digits) == 6:
            year_leads = int(digits[:4]) in YEARS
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


def day_number(year: int, month: int, day: int | None) -> float:
    if year not in YEARS:
        raise ValueError(year)
    return (date(year, month, monthrange(year, month)[1] if day is None else day) - DAY_ZERO.date()).days
