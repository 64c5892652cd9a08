"""A joined series, as it was known at given times."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.reading import require
from riskcast.data.rows import Rows
from riskcast.errors import list_some, quote
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward
from riskcast.spec import Join
from riskcast.spec.codes import CodeBook


@dataclass(frozen=True)
class SeriesReader:
    """Reads one series for many landmarks. It needs no history of the subject's, so it looks back past its entry."""

    series: Rows
    key: Ints
    time: Floats
    """With `key`, each distinct pair that is asked for."""
    pair: Ints
    """By landmark."""

    @classmethod
    def at(cls, join: Join, rows: Rows, row_in_force: Ints, times: Floats) -> Self:
        require([join], rows.series)
        series = rows.series[join.dataset]
        moments, moment = np.unique(times, return_inverse=True)
        pairs, pair = np.unique(_keys(join, rows, series, row_in_force) * len(moments) + moment, return_inverse=True)
        return cls(series, pairs // len(moments), moments[pairs % len(moments)], pair)

    def earlier(self, periods: int) -> Self:
        return type(self)(self.series, self.key, self.series.clock.after(self.time, -periods), self.pair)

    def current(self, by_row: Floats) -> Floats:
        """NaN before the series starts."""
        return self._by_pair(by_row)[self.pair]

    def trend(self, by_row: Floats, window: int) -> Floats:
        """The current value minus the mean of the known values in the window."""
        now, total, count = self._by_pair(by_row), np.zeros(len(self.key)), np.ones(len(self.key))
        for periods in range(1, window):
            change = now - self.earlier(periods)._by_pair(by_row)
            total += np.nan_to_num(change)
            count += ~np.isnan(change)
        return np.where(np.isnan(now), np.nan, total / count)[self.pair]

    def overdue(self, known: Flags) -> Flags:
        """Where the series has ended or has a hole, so that a newer value is well past due. `known` is by row."""
        rows, clock = self.series.take(known), self.series.clock
        waits = clock.periods(rows.time[:-1], rows.time[1:])[np.diff(rows.subject) == 0]
        usual = np.quantile(waits, 0.75, method="lower") if len(waits) else 0
        dated = self._by_pair(carry_forward(np.where(known, self.series.time, np.nan), self.series.subject))
        return np.asarray(clock.periods(np.fmin(dated, self.time), self.time) > max(1, 1.5 * usual))[self.pair]

    def _by_pair(self, by_row: Floats) -> Floats:
        return np.where(self._row < 0, np.nan, by_row[self._row])

    @cached_property
    def _row(self) -> Ints:
        """Complex numbers sort by key and then by time."""
        rows = self.series
        asked = self.key + 1j * rows.clock.last_moment(self.time)
        found = np.searchsorted(rows.subject + 1j * rows.time, asked, side="right") - 1
        return np.where(rows.subject[found] == self.key, found, -1)


def _keys(join: Join, rows: Rows, series: Rows, row_in_force: Ints) -> Ints:
    if join.key is None:
        return np.zeros(len(row_in_force), dtype=np.int64)
    cells, index = (column := rows.column(join.key)).distinct()
    places = CodeBook[float]({"": np.nan} | {str(key): at for at, key in enumerate(series.ids)})
    by_row = carry_forward(np.array([places.get(cell, -1) for cell in cells], float)[index], rows.subject)
    keys = by_row[row_in_force]
    if not (keys >= 0).all():
        bad = np.isin(np.arange(len(by_row)), row_in_force[~(keys >= 0)])
        repair = f"Add its rows to the table, or use one of {list_some(map(quote, series.ids), len(series.ids), 12)}."
        raise column.refuse("unmatched_key", bad, f"holds a key that table {quote(join.dataset)} lacks", repair)
    return keys.astype(np.int64)
