"""Times that can be read, but that a whole book shows cannot be right."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import numpy as np

from riskcast.data.histories import Histories
from riskcast.data.rows import Rows
from riskcast.data.statuses import ACTIVE
from riskcast.data.time_placeholders import describe_placeholders, placeholder_times
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.date_cells import ORDERS, has_short_year
from riskcast.io.dates import calendar_parts, keeps_one_day, read_dates, show_date
from riskcast.io.numeric_dates import EPOCH_DAYS, serial_days
from riskcast.numerics.arrays import Floats

_YEAR = 365.25
# From 1985 to 2050, in days from 1970.
_RECENT = (15 * _YEAR, 80 * _YEAR)


def time_notices(histories: Histories) -> Iterator[Notice]:
    rows, data = histories.rows, histories.rows.spec.data
    if len(rows.time) == 0:
        return
    for name, times in _time_columns(rows):
        # A value that a subject's rows repeat counts once.
        own = times[np.append(True, (np.diff(times) != 0) | (np.diff(rows.subject) != 0))]
        distinct = np.unique(own[~np.isnan(own)])
        if len(distinct) == 0:
            continue
        codes = placeholder_times(rows.clock, name, own, histories.end if name == data.origin else histories.entry)
        if name in rows.spec.end_columns and not rows.spec.dated:
            codes = [code for code in codes if not _is_end_of_study(histories, code)]
            codes = sorted({*codes, 0.0}) if 0 in distinct and _open_at_zero(histories) else codes
        if codes:
            yield Notice(
                "placeholder_time", f"Column {quote(name)}: {describe_placeholders(rows.column(name), times, codes)}"
            )
        distinct = np.setdiff1d(distinct, codes)
        if not rows.spec.dated:
            yield from _serials_as_numbers(rows, name, distinct)
            continue
        if data.epoch and len(distinct) > 1 and np.abs(distinct - EPOCH_DAYS[data.epoch]).max() < 7 * _YEAR:
            detail = (
                f"Counted from `data.epoch`, column {quote(name)} runs from {show_date(distinct[0])} to "
                f"{show_date(distinct[-1])}. If it holds durations, months or years, write it as dates."
            )
            yield Notice("serial_dates", detail)
        if data.date_order:
            yield from _swapped_order(rows, name, distinct, "`data.date_order`")
        yield from _century_off(histories, name, times)
    for join in rows.spec.joins:
        if join.time and join.date_order and rows.spec.dated and (series := rows.series.get(join.dataset)):
            yield from _swapped_order(series, join.time, np.unique(series.time), "the join's `date_order`")


def _time_columns(rows: Rows) -> Iterator[tuple[str, Floats]]:
    data = rows.spec.data
    if data.time:
        yield data.time, rows.time
    maturities = (each.column for each in rows.spec.covariates if each.kind == "time_to_maturity")
    for name in filter(None, (*rows.spec.end_columns, data.origin, *maturities)):
        # What cannot be read is refused where it is needed.
        with suppress(InputError):
            yield name, rows.clock.read(rows.column(name))


def _is_end_of_study(histories: Histories, code: float) -> bool:
    """Follow-up may stop at 96 hours or 1,000 days, long after the last outcome; it does not stop at 999."""
    return (
        code > 0
        and not f"{code:.0f}".startswith("99")
        and code < 5000
        and bool((histories.cause[histories.end == code] == ACTIVE).all())
    )


def _open_at_zero(histories: Histories) -> bool:
    """Whether far more open subjects end at 0 than at any time soon after."""
    ends, counts = np.unique(histories.end, return_counts=True)
    at_zero = np.count_nonzero((histories.end == 0) & (histories.cause == ACTIVE))
    return bool(at_zero > max(3 * counts[ends > 0][:3].max(initial=0) + 10, 0.05 * len(histories.end)))


def _serials_as_numbers(rows: Rows, name: str, distinct: Floats) -> Iterator[Notice]:
    """Serial dates are sound as plain numbers only on a calendar clock, with a period that matches their spacing."""
    if len(distinct) == 0 or distinct[0] < _RECENT[0]:
        return
    for epoch in ("excel", "unix", "sas", "stata", "excel_1904"):
        days = serial_days(distinct, epoch)
        if not ((days > _RECENT[0]) & (days < _RECENT[1])).all():
            continue
        is_monthly = keeps_one_day(days)
        # Smaller counts of days may well be ages.
        from_zero = rows.spec.counts_from_zero and (is_monthly or distinct[0] > 100 * _YEAR)
        if from_zero or (rows.clock.length == 1 and (is_monthly or distinct[0] > 1e8)):
            detail = (
                f"Column {quote(name)} looks like serial dates, but is read as plain numbers. If it holds dates, set "
                f'`period` to a unit such as "month", and name their `data.epoch`: under "{epoch}" they would run from '
                f"{show_date(days[0])} to {show_date(days[-1])}."
            )
            yield Notice("serial_dates", detail)
            return


def _swapped_order(rows: Rows, name: str, distinct: Floats, field: str) -> Iterator[Notice]:
    """Read in the wrong order, the first days of the months are the first days of January."""
    month, day, _ = calendar_parts(distinct)
    if len(distinct) < 3 or np.ptp(month % 12) > 0 or day.max() > 12:
        return
    if not (rows.clock.in_months or np.ptp(month) > 0 or len(distinct) == 12):
        return
    for order in ORDERS[:2]:
        with suppress(InputError):
            days = read_dates(rows.column(name), order)
            if np.ptp(calendar_parts(days[~np.isnan(days)])[0] % 12) > 0:
                detail = (
                    f"Under {field}, all the dates of column {quote(name)} fall in the first 12 days of one month of "
                    f'the year. Under "{order}" they would be months apart; if they are, set that.'
                )
                yield Notice("swapped_date_order", detail)


def _century_off(histories: Histories, name: str, times: Floats) -> Iterator[Notice]:
    """What has happened cannot lie in the future, nor a maturity decades before the subject's entry."""
    rows, data = histories.rows, histories.rows.spec.data
    if name in (data.time, data.origin, *rows.spec.end_columns):
        off = times > datetime.now(UTC).timestamp() / 86_400 + _YEAR
    else:
        off = times < histories.entry[rows.subject] - 20 * _YEAR
    if off.any() and has_short_year(cell := rows.column(name).cells[at := int(off.argmax())]):
        detail = (
            f"Column {quote(name)} has two-digit years that seem a century off in {counted(int(off.sum()), 'row')}: "
            f"{quote(cell)} is read as {show_date(times[at])}. Write the years with four digits."
        )
        yield Notice("wrong_century", detail)


@contextmanager
def explaining_size(histories: Histories) -> Iterator[None]:
    """Data that are refused as too large may only have a wrong time, such as an end of 99999999."""
    try:
        yield
    except InputError as error:
        if error.code != "too_large":
            raise
        raise InputError(
            error.code, " ".join([error.detail, *(each.detail for each in time_notices(histories))])
        ) from None
