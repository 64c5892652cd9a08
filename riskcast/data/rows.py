"""A table's rows in order of subject and time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.errors import quote
from riskcast.io.column import Column
from riskcast.io.numbers import read_numbers
from riskcast.io.table import Table
from riskcast.numerics.arrays import Flags, Floats, Ints, starts_group
from riskcast.numerics.kernels import Floats1, Ints1, Kernel
from riskcast.spec import Spec
from riskcast.spec.codes import code_key


@dataclass(slots=True)
class Rows:
    """Cells stay in the table until asked for, so a row that is left out is never read."""

    table: Table
    clock: Clock
    ids: Sequence[str | int]
    source: Ints
    subject: Ints
    time: Floats
    end: Floats
    """When the row's status holds: its `end_time`, or else its `time`."""
    repeated: Flags
    """Where a first row was repeated at the origin, for the sake of its constants."""
    latest: Floats
    """By subject: the time of its last row in the table, even if that row has been left out."""
    origin: Floats | None = None
    """By subject, if it was read before rows were left out."""
    series: Mapping[str, "Rows"] = field(default_factory=dict)
    """The joined series, by dataset. Their subjects are their keys."""

    @classmethod
    def of_table(cls, time: Floats, table: Table, clock: Clock, ids: Sequence[str | int], subject: Ints) -> Self:
        """All the rows of `table`, in its own order."""
        latest, source = extremes_by_subject(time, subject, len(ids))[1], np.arange(len(subject))
        return cls(table, clock, ids, source, subject, time, time, np.zeros(len(time), dtype=bool), latest)

    @property
    def spec(self) -> Spec:
        return self.clock.spec

    def column(self, name: str, *, required: bool = True) -> Column:
        return self.table.column(name, self.source, required=required)

    def take(self, chosen: Flags | Ints) -> Self:
        if chosen.dtype == bool and np.count_nonzero(chosen) == len(chosen):
            return self
        source, subject, time = self.source[chosen], self.subject[chosen], self.time[chosen]
        end = time if self.end is self.time else self.end[chosen]
        return type(self)(
            self.table,
            self.clock,
            self.ids,
            source,
            subject,
            time,
            end,
            self.repeated[chosen],
            self.latest,
            self.origin,
            self.series,
        )

    def with_ends(self, *, required: bool) -> Self:
        """An end that is blank is infinite, as is that of every row where all causes have times of their own."""
        spec = self.spec
        if name := spec.data.end_time:
            is_read = required or self.table.has(name)
            end = self.clock.read(self.column(name, required=required)) if is_read else self.time * np.nan
            return replace(self, end=np.where(np.isnan(end), np.inf, end))
        return replace(self, end=np.full(len(self.time), np.inf)) if spec.has_visits else self

    def of_subjects(self, chosen: Flags) -> Self:
        """The chosen subjects, numbered afresh."""
        if chosen.all():
            return self
        rows = self.take(chosen[self.subject])
        ids = [self.ids[at] for at in np.flatnonzero(chosen).tolist()]
        subject, origin = (np.cumsum(chosen) - 1)[rows.subject], None if self.origin is None else self.origin[chosen]
        return replace(rows, ids=ids, subject=subject, latest=self.latest[chosen], origin=origin)

    def ranks(self) -> Ints:
        """Each id's place among the ids, with whole numbers in their natural order."""
        ids = pl.DataFrame({"id": pl.Series(list(map(str, self.ids)), dtype=pl.String)})
        return np.argsort(
            ids.select(pl.arg_sort_by(pl.col("id").str.len_bytes(), "id", maintain_order=True)).to_series().to_numpy()
        )

    def first_time(self) -> Floats:
        return self.time[starts_group(self.subject)]

    def in_order(self, each: str = "subject and time", columns: Collection[str] | None = None) -> Self:
        """Sorted, with exact repeats dropped. Rows of one subject and time that differ in `columns` are refused."""
        if is_in_order(self.subject, self.time):
            return self
        rows = self.take(np.lexsort((self.end, self.time, self.subject)))
        same_time = (np.diff(rows.subject) == 0) & (np.diff(rows.time) == 0)
        # A start/stop row of no length may share its start with the next row.
        instant = (rows.end == rows.time)[:-1] & (rows.end[1:] > rows.end[:-1])
        repeats = np.flatnonzero(same_time & ~instant) + 1
        if len(repeats):
            rows._refuse_conflicts(repeats, each, self.spec.columns if columns is None else columns)
        return rows.take(np.delete(np.arange(len(rows.time)), repeats))

    def origins(self) -> Floats:
        """Each subject's time zero."""
        if self.origin is not None:
            return self.origin
        name = self.spec.data.origin
        if name is None:
            return np.zeros(len(self.ids)) if self.spec.counts_from_zero else self.first_time()
        column = self.column(name)
        times = self.clock.read(column)
        origin, _, is_steady = extremes_by_subject(times, self.subject, len(self.ids))
        if is_steady:
            return origin
        if (unknown := np.isnan(origin)[self.subject]).any():
            raise column.refuse("blank_time", unknown, "gives no origin", "Fill it in on one row or more.")
        moved = times > origin[self.subject]
        raise column.refuse("moving_origin", moved, "changes within a subject", "Give each subject one origin.")

    def _refuse_conflicts(self, repeats: Ints, each: str, columns: Collection[str]) -> None:
        pairs = self.take(np.concatenate([repeats - 1, repeats]))
        data = self.spec.data
        numeric = {each.column for each in self.spec.covariates if each.kind == "number" and not each.has_codes}
        numeric.add(data.weight)
        for name in sorted(self.spec.columns.intersection(columns) - {data.subject, data.time}):
            if not self.table.has(name):
                continue
            column = pairs.column(name, required=False)
            if name in (*self.spec.end_columns, data.origin):
                values = self.clock.read(column)
            else:
                values = read_numbers(column) if name in numeric else _code_numbers(column)
            earlier, later = np.split(values, 2)
            differ = (earlier != later) & ~(np.isnan(earlier) & np.isnan(later))
            if differ.any():
                first = int(differ.argmax())
                shown = np.isin(np.arange(len(values)), [first, first + len(repeats)])
                when = f" at time {quote(self.clock.show(float(pairs.time[first])))}" if "time" in each else ""
                problem = f"differs between two rows{' of one subject' if 'subject' in each else ''}{when}"
                repair = f"Keep one row for each {each} ({differ.sum():,} to settle in this column)."
                raise column.refuse("conflicting_rows", shown, problem, repair)


def extremes_by_subject(values: Floats, subject: Ints, subjects: int) -> tuple[Floats, Floats, bool]:
    """Each subject's least and greatest value, blanks aside, and whether every subject has exactly one value."""
    low, high = np.empty(subjects), np.empty(subjects)
    return low, high, find_extremes(values, subject, low, high)


@Kernel
def find_extremes(values: Floats1, subject: Ints1, low: Floats1, high: Floats1) -> bool:
    for own in range(len(low)):
        low[own] = high[own] = np.nan
    for row in range(len(values)):
        own = subject[row]
        low[own], high[own] = np.fmin(low[own], values[row]), np.fmax(high[own], values[row])
    is_steady = True
    for own in range(len(low)):
        is_steady &= low[own] == high[own]
    return is_steady


@Kernel
def is_in_order(subject: Ints1, time: Floats1) -> bool:
    """By subject and then by time, with no ties."""
    for row in range(1, len(subject)):
        if subject[row] < subject[row - 1] or (subject[row] == subject[row - 1] and time[row] <= time[row - 1]):
            return False
    return True


def _code_numbers(column: Column) -> Floats:
    cells, index = column.distinct()
    return np.unique([code_key(cell) for cell in cells], return_inverse=True)[1][index].astype(np.float64)
