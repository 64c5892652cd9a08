"""Values that stand for no time, such as 1900-01-01 or 9999, among real times."""

import numpy as np

from riskcast.data.clock import Clock
from riskcast.data.placeholders import find_placeholders
from riskcast.errors import counted, quote
from riskcast.io.column import Column
from riskcast.io.date_cells import has_short_year
from riskcast.numerics.arrays import Floats
from riskcast.spec.codes import code_text

_YEAR = 365.25
_MOST_AT_AN_END = 4
_NEIGHBOURS = 6


def likely_cause(clock: Clock, column: Column) -> str:
    """For a refusal of this column's times: a sentence on a placeholder or a century that may explain it, or ""."""
    times = clock.read(column)
    if codes := placeholder_times(clock, column.name, times, np.empty(0)):
        return f" {describe_placeholders(column, times, codes)}"
    if clock.spec.dated and any(map(has_short_year, column.distinct()[0][:100])):
        return " Two-digit years are read as 1969 to 2068; if that is the cause, write them with four digits."
    return " If a value stands for no time, list it in `data.missing_times`."


def describe_placeholders(column: Column, times: Floats, codes: list[float]) -> str:
    cells = (np.flatnonzero(times == code) for code in codes)
    named = ", ".join(f"{quote(code_text(column.cells[int(at[0])]))} in {counted(len(at), 'row')}" for at in cells)
    return f"Found {named}, apart from the other times. If that stands for no time, list it in `data.missing_times`."


def placeholder_times(clock: Clock, name: str, times: Floats, others: Floats) -> list[float]:
    """`others` are times of the same book, by which a column with few values of its own is judged."""
    distinct, counts = np.unique(times[~np.isnan(times)], return_counts=True)
    if not clock.spec.dated:
        found = {*find_placeholders(times), *_far_numbers(distinct)}
        # A baseline at 0, or a screening visit just before it, may be long before any other visit.
        return sorted(code for code in found if name != clock.spec.data.time or not -90 < code <= 0)
    pool = distinct if len(distinct) > _NEIGHBOURS else np.union1d(distinct, others)
    # A maturity may lie a whole term beyond the rest.
    is_maturity = any(each.kind == "time_to_maturity" and each.column == name for each in clock.spec.covariates)
    far = [*_far_end(-pool[::-1], 10 * _YEAR) * -1, *_far_end(pool, (31 if is_maturity else 10) * _YEAR)]
    if len(distinct) <= _NEIGHBOURS:
        # A few dates that stand apart together are a common origin or maturity.
        far = far if not np.isin(distinct, far).all() else []
    zero = counts[distinct == 0].sum()
    if len(distinct) > 4 * _NEIGHBOURS and zero > 5 * counts[distinct != 0].max():
        far.append(0.0)
    return [float(day) for day in np.intersect1d(far, distinct)]


def _far_end(distinct: Floats, least_gap: float) -> Floats:
    """The greatest few values, if a gap sets them off that is long in itself and beside those just below it."""
    for taken in range(min(_MOST_AT_AN_END, len(distinct) // 2), 0, -1):
        rest = distinct[:-taken][-_NEIGHBOURS:]
        if distinct[-taken] - rest[-1] > max(least_gap, 3 * np.ptp(rest)):
            return distinct[-taken:]
    return distinct[:0]


def _far_numbers(distinct: Floats) -> list[float]:
    """Such as 0 among years, or a packed 20991231 among durations."""
    if len(distinct) < 4:
        return []
    width = float(distinct[-2] - distinct[1])
    is_low = distinct[0] <= 0 and distinct[1] > 20 * width
    is_high = distinct[-1] > 1000 * max(width, abs(distinct[-2]))
    return [float(each) for each in distinct[[0, -1]][[is_low, is_high]]]
