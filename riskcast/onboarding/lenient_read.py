"""Reads histories as a fit does, but after an error drops the rows that caused it and tries again."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from riskcast.data.histories import read_histories
from riskcast.data.reading import Tables, main_table, read_rows
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import read_weights
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.ids import read_ids
from riskcast.io.table import FrameTable, Table
from riskcast.numerics.arrays import Ints
from riskcast.onboarding.findings import Finding, TrackedColumn, collecting_findings
from riskcast.spec import Spec

_MAX_ATTEMPTS = 12


@dataclass
class _RowSubset(Table):
    """Some rows of a table, with their original line numbers. It records the column and rows of each error."""

    table: FrameTable
    kept: Ints
    bad_rows: list[tuple[str, Ints]] = field(default_factory=list)

    def has(self, name: str) -> bool:
        return self.table.has(name)

    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        column = self.table.column(name, self.kept[rows], required=required)
        return TrackedColumn.of(column, lambda bad: self.bad_rows.append((name, rows[bad])))


def lenient_read(frame: pl.DataFrame, spec: Spec, tables: Tables) -> tuple[SurvivalData | None, list[Finding]]:
    """The data without their bad rows, and the problems. The data are None unless most of the rows are good."""
    first_error: list[Finding] = []
    with collecting_findings(first_error):
        return SurvivalData.read(frame, spec, tables), []
    data, problems = _read_good_rows(frame, spec, tables)
    if any(each.code == first_error[0].code for each in problems):
        return data, problems
    return data, first_error + problems


def _read_good_rows(frame: pl.DataFrame, spec: Spec, tables: Tables) -> tuple[SurvivalData | None, list[Finding]]:
    problems: list[Finding] = []
    try:
        table = main_table(frame, spec)
    except InputError:
        return None, problems
    kept = np.arange(table.frame.height)
    fields = {name: f"data.{role}" for role, name in spec.data if isinstance(name, str)}
    for _ in range(_MAX_ATTEMPTS):
        if 2 * len(kept) <= table.frame.height:
            break
        subset = _RowSubset(table, kept)
        rows = None
        try:
            ids, subject = read_ids(subset.column(table.subject, np.arange(len(kept))))
            rows = read_rows(subset, spec, ids, subject, tables)
            histories = read_histories(rows)
            return SurvivalData(frame, histories, np.arange(len(histories.end)), read_weights(histories.rows)), problems
        except InputError as error:
            name, bad = subset.bad_rows[-1] if subset.bad_rows else (None, None)
            problems.append(Finding.of(error, fields.get(name or ""), name))
            if bad is None:
                break
            if error.code == "conflicting_rows" and rows:
                # The error names only the first pair, so drop every repeat of a subject and time.
                first = np.unique(rows.subject + 1j * rows.time, return_index=True)[1]
                bad = np.delete(np.arange(len(kept)), first)
            kept = np.delete(kept, bad)
    return None, problems
