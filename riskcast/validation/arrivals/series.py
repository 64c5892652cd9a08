"""Whether the newest values of a joined series look like typos."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import polars as pl

from riskcast.data.rows import Rows
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, quote
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds
from riskcast.validation.arrivals.cells import read_values
from riskcast.validation.arrivals.periods import NEWEST, Period

JUMP = "is far from all its recent values. Check it for a typo or a change of units."
_LEAST_HISTORY, _HISTORY, _RECENT = 4, 36, 4
# In April 2020, US unemployment rose by 12 times its largest earlier step, and to 3.4 times its level.
_UNUSUAL_STEP, _IMPOSSIBLE_STEP = 3, 25
_LONGEST_WAIT = 6


def series_alarms(book: SurvivalData, trusted_end: float | None, limits: AlarmThresholds) -> Iterator[Alarm]:
    spec = book.spec
    for dataset, rows in book.histories.rows.series.items():
        times = np.unique(rows.time)
        # A series may run ahead of the book, or behind it.
        known = int(np.searchsorted(times, min(book.span[1], np.inf if trusted_end is None else trusted_end), "right"))
        first = times[max(known - NEWEST, 0)]
        waits = rows.clock.periods(times[:-1], times[1:])
        for at in range(max(known - NEWEST, _LEAST_HISTORY), len(times)):
            if waits[at - 1] > _LONGEST_WAIT * max(waits[: at - 1].max(), 1):
                finding = (
                    f"table {quote(dataset)} has a row that comes {waits[at - 1]:,.0f} periods after the one before. "
                    "If that date is a typo, correct it."
                )
                yield _period(rows, times[at], trusted_end).alarm("future_date", finding)
        for name, covariate in {each.column: each for each in spec.covariates if each.kind == "number"}.items():
            join = spec.series_of(name)
            # Where each subject has a series of its own, one of them jumps in any period.
            if join and join.dataset == dataset and (join.key is None or join.key != spec.data.subject):
                with suppress(InputError):
                    jumps = find_jumps(read_values(rows, covariate), rows.subject, limits) & (rows.time >= first)
                    for time in np.unique(rows.time[jumps]):
                        finding = f"{quote(name)} of table {quote(dataset)} {JUMP}"
                        yield _period(rows, time, trusted_end).alarm("series_jump", finding, name)


def find_jumps(values: Floats, key: Ints, limits: AlarmThresholds) -> Flags:
    """Where a value moves unusually far and changes its order of size, or moves further than any crisis would take it.

    The values are in order of key and time.
    """
    value, step = pl.col("value"), pl.col("value").diff().abs()
    steps, sizes = step.shift(), value.abs().shift()
    largest = steps.rolling_max(_HISTORY, min_samples=_HISTORY // 3)
    # A quantile overlooks an earlier typo or shock, but needs more history.
    usual = steps.rolling_quantile(0.9, "lower", _HISTORY, min_samples=_HISTORY // 2).fill_null(
        steps.rolling_max(_HISTORY, min_samples=_LEAST_HISTORY - 1)
    )
    high, low, factor = sizes.rolling_max(_RECENT), sizes.rolling_min(_RECENT), limits.least_unit_factor
    resized = ((value.abs() > factor * high) & (high > 0)) | ((value.abs() < low / factor) & (usual > 0))
    jumps = (resized & (step > _UNUSUAL_STEP * usual)) | ((step > _IMPOSSIBLE_STEP * largest) & (usual > 0))
    known, found = ~np.isnan(values), np.zeros(len(values), dtype=bool)
    frame = pl.DataFrame({"value": values[known], "key": key[known]})
    found[known] = frame.select(jumps.over("key").fill_null(False)).to_series().to_numpy()
    return found


def _period(rows: Rows, time: float, trusted_end: float | None) -> Period:
    return Period(rows.clock.show(float(time)), trusted_end is None or time > trusted_end)
