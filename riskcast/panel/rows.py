"""A table's rows in order of subject and time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from riskcast.arrays import Flags, Floats, Ints, starts_group
from riskcast.errors import InputError, quote
from riskcast.panel.clock import Clock, refuse_packed_dates
from riskcast.spec import Spec
from riskcast.tables.codes import code_key, read_ids, refuse_respelt_ids
from riskcast.tables.column import Column
from riskcast.tables.numbers import read_numbers
from riskcast.tables.table import FILE, FrameTable, Table


@dataclass(frozen=True)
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

    @classmethod
    def read(cls, table: Table, spec: Spec, ids: Sequence[str | int], subject: Ints) -> Self:
        clock, source = Clock(spec), np.arange(len(subject))
        name = spec.data.time or spec.data.origin
        time = clock.read_required(table.column(name, source)) if name else np.zeros(len(subject))
        latest = np.full(len(ids), -np.inf)
        np.maximum.at(latest, subject, time)
        return cls(table, clock, ids, source, subject, time, time, np.zeros(len(time), dtype=bool), latest)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame, spec: Spec) -> Self:
        if frame.is_empty():
            raise InputError("no_rows", "The data has no rows. Pass at least one.")
        table = FrameTable(frame, spec.columns, spec.data.subject)
        source = np.arange(frame.height)
        column = table.column(spec.data.subject, source)
        ids, subject = read_ids(column)
        if FILE in frame:
            refuse_respelt_ids(column, ids, subject, table.column(FILE, source).distinct()[1])
        rows = cls.read(table, spec, ids, subject)
        if not spec.dated and (name := spec.data.time or spec.data.origin):
            refuse_packed_dates(rows.column(name), rows.time)
        return rows

    @property
    def spec(self) -> Spec:
        return self.clock.spec

    def column(self, name: str, *, required: bool = True) -> Column:
        return self.table.column(name, self.source, required=required)

    def take(self, chosen: Flags | Ints) -> Self:
        source, subject, time, end = self.source[chosen], self.subject[chosen], self.time[chosen], self.end[chosen]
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
        )

    def of_subjects(self, chosen: Flags) -> Self:
        """The chosen subjects, numbered afresh."""
        rows = self.take(chosen[self.subject])
        ids = [self.ids[at] for at in np.flatnonzero(chosen).tolist()]
        subject, origin = (np.cumsum(chosen) - 1)[rows.subject], None if self.origin is None else self.origin[chosen]
        return replace(rows, ids=ids, subject=subject, latest=self.latest[chosen], origin=origin)

    def ranks(self) -> Ints:
        """Each id's place among the ids, with whole numbers in their natural order."""
        ids = pl.DataFrame({"id": pl.Series(list(map(str, self.ids)), dtype=pl.String)})
        return np.argsort(ids.select(pl.arg_sort_by(pl.col("id").str.len_bytes(), "id")).to_series().to_numpy())

    def first_time(self) -> Floats:
        return self.time[starts_group(self.subject)]

    def in_order(self) -> Self:
        """Sorted, with exact repeats dropped. Two different rows for one subject and time are refused."""
        step, wait = np.diff(self.subject), np.diff(self.time)
        if ((step > 0) | ((step == 0) & (wait > 0))).all():
            return self
        rows = self.take(np.lexsort((self.end, self.time, self.subject)))
        same_time = (np.diff(rows.subject) == 0) & (np.diff(rows.time) == 0)
        # A start/stop row of no length may share its start with the next row.
        instant = (rows.end == rows.time)[:-1] & (rows.end[1:] > rows.end[:-1])
        repeats = np.flatnonzero(same_time & ~instant) + 1
        if len(repeats):
            rows._refuse_conflicts(repeats)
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
        origin = np.fmin.reduceat(times, np.flatnonzero(starts_group(self.subject)))
        if (unknown := np.isnan(origin)[self.subject]).any():
            raise column.refuse("blank_time", unknown, "gives no origin", "Fill it in on one row or more.")
        if (moved := times > origin[self.subject]).any():
            raise column.refuse("moving_origin", moved, "changes within a subject", "Give each subject one origin.")
        return origin

    def _refuse_conflicts(self, repeats: Ints) -> None:
        pairs = self.take(np.concatenate([repeats - 1, repeats]))
        data = self.spec.data
        numeric = {covariate.column for covariate in self.spec.covariates if covariate.kind == "number"}
        for name in sorted(self.spec.columns - {data.subject, data.time}):
            if not self.table.has(name):
                continue
            column = pairs.column(name, required=False)
            if name in (data.end_time, data.origin):
                values = self.clock.read(column)
            else:
                values = read_numbers(column) if name in numeric else _code_numbers(column)
            earlier, later = np.split(values, 2)
            differ = (earlier != later) & ~(np.isnan(earlier) & np.isnan(later))
            if differ.any():
                first = int(differ.argmax())
                shown = np.isin(np.arange(len(values)), [first, first + len(repeats)])
                when = quote(self.clock.show(float(pairs.time[first])))
                problem = f"differs between two rows of one subject at time {when}"
                repair = f"Keep one row for each subject and time ({differ.sum():,} to settle in this column)."
                raise column.refuse("conflicting_rows", shown, problem, repair)


def _code_numbers(column: Column) -> Floats:
    cells, index = column.distinct()
    return np.unique([code_key(cell) for cell in cells], return_inverse=True)[1][index].astype(np.float64)
