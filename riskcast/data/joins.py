"""A table with the columns of other tables that have one row for each subject."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskcast.data.clock import Clock
from riskcast.data.outcomes import Standing, list_outcomes
from riskcast.data.rows import Rows
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.column import Column
from riskcast.io.table import FrameTable, Table
from riskcast.numerics.arrays import Ints
from riskcast.spec import Join, Spec


@dataclass(frozen=True)
class SubjectTable:
    join: Join
    table: FrameTable
    ids: Sequence[str | int]
    """Of the main table's subjects."""
    row: Ints
    """For each of them; −1 if it has none."""
    unmatched: Ints
    """The rows of its own subjects that the main table lacks."""

    def unmatched_notice(self, spec: Spec) -> Notice:
        detail = f"Left out {counted(len(self.unmatched), 'subject')} found only in {quote(self.join.dataset)}"
        if spec.outcome_columns and set(spec.outcome_columns) <= set(self.join.columns):
            own = np.arange(len(self.unmatched))
            rows = replace(
                Rows.of_table(np.zeros(len(own)), self.table, Clock(spec), own.tolist(), own), source=self.unmatched
            )
            if standing := Standing.of(rows):
                detail += f", with {list_outcomes(standing.outcomes.cause, spec)}"
        return Notice("unmatched_subjects", f"{detail}.")

    def column(self, name: str, subjects: Ints) -> Column:
        rows = self.row[subjects]
        if absent := np.unique(subjects[rows < 0]).tolist():
            detail = (
                f"Table {quote(self.join.dataset)} has no row for subject "
                f"{list_some((quote(self.ids[at]) for at in absent), len(absent))}. Add a row for each, with "
                "blanks for what is not known, and write ids the same way in both tables."
            )
            raise InputError("unmatched_subject", detail)
        return self.table.column(name, rows)


@dataclass(frozen=True)
class JoinedTable(Table):
    main: Table
    subject: Ints
    """By row of `main`."""
    others: Sequence[SubjectTable]

    def has(self, name: str) -> bool:
        return self._holder(name) is not None or self.main.has(name)

    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        if holder := self._holder(name):
            return holder.column(name, self.subject[rows])
        return self.main.column(name, rows, required=required)

    def _holder(self, name: str) -> SubjectTable | None:
        """A column that only a request names, such as a maturity, is in no join's list."""
        if listed := [each for each in self.others if name in each.join.columns]:
            return listed[0]
        return None if self.main.has(name) else next((each for each in self.others if each.table.has(name)), None)
