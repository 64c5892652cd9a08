"""Dates that are written as one number: packed digits such as 202403, or a count from an epoch such as 45382."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.tables import DateOrder, Epoch

EPOCH_DAYS: dict[Epoch, int] = {
    "excel": -25_569,
    "excel_1904": -24_107,
    "sas": -3653,
    "stata": -3653,
    "r": 0,
    "unix": 0,
}
"""Each epoch's day 0, in days from 1970."""
# Besides days, each program may count these many units to the day.
_FINER_UNITS: dict[Epoch, tuple[float, ...]] = {
    "sas": (86_400,),
    "stata": (86_400e3,),
    "r": (86_400,),
    "unix": (86_400, 86_400e3, 86_400e6, 86_400e9),
}
_MOST_DAYS = 100_000
# Within this many days of the epoch, a count of seconds could be packed digits, and one of milliseconds seconds.
_NEAR_EPOCH = 1200
_EXCEL_LEAP_DAY = 60
_ENOUGH_TO_TRIM = 8


class Packing(NamedTuple):
    name: str
    split: Callable[[Floats], tuple[Floats, Floats, Floats | int]]
    """Numbers as year, month and day."""
    least: int
    """So many distinct numbers would hardly all fit by chance."""
    order: DateOrder | None = None
    """The `date_order` that stands in for that evidence, where a number alone could be something else."""

    def fits(self, numbers: Floats) -> Flags:
        parts = np.array(np.broadcast_arrays(*self.split(numbers))).round(4)
        fits: Flags = ((parts % 1 == 0) & (parts >= [[1900], [1], [1]]) & (parts <= [[2199], [12], [31]])).all(axis=0)
        return fits

    def is_shown(self, distinct: Floats) -> bool:
        """Whether numbers that fit could be nothing else."""
        if len(distinct) < self.least:
            return False
        year, month, _ = self.split(distinct)
        # Within one month of the year, or one year, the numbers run on as counts do; and 12000 and 22000 are amounts.
        varies = np.ptp(month) > 0 and (self.order != "year_first" or np.ptp(year) > 0)
        return self.least == 1 or bool(varies and (year.round() % 50).any())


MMYYYY = Packing("MMYYYY", lambda x: (x % 10_000, x // 10_000, 1), 2, "month_first")
YYYYQ = Packing("YYYYQ", lambda x: (x // 10, 3 * (x % 10), 1), 5, "year_first")
YYMM = Packing(
    "YYMM", lambda x: (2000 + np.where((x > 100) & (x < 10_000), x // 100, np.nan), x % 100, 1), 8, "year_first"
)
YYYY_Q = Packing("YYYY.Q", lambda x: (x // 1, 30 * (x % 1), 1), 5, "year_first")
YYYY_MM = Packing("YYYY.MM", lambda x: (x // 1, 100 * (x % 1), 1), 3)
MM_YYYY = Packing("MM.YYYY", lambda x: (10_000 * (x % 1), x // 1, 1), 6)
_PACKINGS = (
    Packing("YYYYMM", lambda x: (x // 100, x % 100, 1), 1),
    Packing("YYYYMMDD", lambda x: (x // 10_000, x // 100 % 100, x % 100), 1),
    Packing("DDMMYYYY", lambda x: (x % 10_000, x // 10_000 % 100, x // 1_000_000), 3),
    Packing("MMDDYYYY", lambda x: (x % 10_000, x // 1_000_000, x // 10_000 % 100), 3),
    MMYYYY,
    YYYYQ,
    YYMM,
    YYYY_Q,
    YYYY_MM,
    MM_YYYY,
    # These three are known for dates, but never read as such: too many of them are also months of four-digit years.
    Packing("YYMMDD", lambda x: (2000 + np.where(x > 10_000, x // 10_000, np.nan), x // 100 % 100, x % 100), 12),
    Packing("DDMMYY", lambda x: (2000 + x % 100, x // 100 % 100, x // 10_000), 12),
    Packing("MMDDYY", lambda x: (2000 + x % 100, x // 10_000, x // 100 % 100), 12),
)


def find_packing(distinct: Floats) -> Packing | None:
    """How these numbers, in rising order, pack dates, if they show it. Either end may be a placeholder."""
    trimmed = distinct[1:-1] if len(distinct) >= _ENOUGH_TO_TRIM else distinct
    for numbers in (distinct, trimmed):
        for packing in _PACKINGS:
            fits = len(numbers) and packing.fits(numbers[-1:])[0] and packing.fits(numbers).all()
            if fits and packing.is_shown(numbers) and (numbers is distinct or _ends_are_apart(distinct, packing)):
                return packing
    return None


def _ends_are_apart(distinct: Floats, packing: Packing) -> bool:
    """A placeholder is far from the dates, as the next of a run of counts is not."""
    (low, high), (first, last) = distinct[[0, -1]], packing.fits(distinct[[0, -1]])
    return bool((first or low <= 0) and (last or high > 2 * distinct[-2]))


def hides_days(distinct: Floats) -> bool:
    """As YYYYMM, the first days of the months 191201 and 200101 would be Januaries 89 years apart."""
    year, month, day = distinct // 10_000, distinct // 100 % 100, distinct % 100
    is_yymmdd = (year >= 19) & (year <= 21) & (month >= 1) & (month <= 12)
    return bool(is_yymmdd.all() and np.ptp(day) == 0 and np.ptp(year) > 0)


def month_packing(distinct: Floats, order: DateOrder | None) -> Packing | None:
    """The packing of months or quarters, among those that no cell could be read by on its own."""
    found = find_packing(distinct)
    if found in (MMYYYY, YYYYQ, YYYY_Q, YYYY_MM, MM_YYYY):
        return found
    # As serial numbers, 12015 to 42015 are dates of recent decades; 52015 is not.
    if MMYYYY.fits(distinct).all() and (order == MMYYYY.order or distinct[-1] > 50_000 or np.ptp(distinct) > 5000):
        return MMYYYY
    if order == "year_first" and YYYYQ.fits(distinct).all():
        return YYYYQ
    # A short history such as 2003, 2004 would read as years, so YYMM is never taken unasked.
    return YYMM if found == YYMM or (order == "year_first" and YYMM.fits(distinct).all()) else None


def serial_days(numbers: Floats, epoch: Epoch) -> Floats:
    """Days from 1970. NaN where a number is no count of this epoch's, or its unit is not certain."""
    size = np.abs(numbers)
    usual = np.quantile(size[size > 0], 0.5, method="higher") if size.any() else 0
    units = (each for each in _FINER_UNITS.get(epoch, ()) if _NEAR_EPOCH <= usual / each < _MOST_DAYS)
    unit = next(units, 1)
    days = numbers / unit
    is_count = np.abs(days) < _MOST_DAYS
    if unit > 1:
        # A number this small is in some coarser unit, unless it falls on a midnight.
        is_count &= (size > usual / 300) | (days % 1 == 0)
    if epoch == "excel":
        # Excel counts a 29 February in 1900, which had none, and shows 0 as a date that is not one.
        is_count &= (days >= 1) & (days // 1 != _EXCEL_LEAP_DAY)
        days = days + (days < _EXCEL_LEAP_DAY)
    return np.where(is_count, np.rint(days * 86_400) / 86_400 + EPOCH_DAYS[epoch], np.nan)
