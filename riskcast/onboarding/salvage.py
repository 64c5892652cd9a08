"""Histories read as the fit reads them, but past a refusal: its rows are set aside, and the reading starts again."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from riskcast.data.outcomes import read_histories
from riskcast.data.reading import Tables, read_rows
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import read_weights
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.ids import read_ids
from riskcast.io.table import FrameTable
from riskcast.numerics.arrays import Ints
from riskcast.onboarding.findings import Finding, Watched, collecting_findings
from riskcast.spec import Spec

_MOST_ROUNDS = 12


@dataclass
class _Remainder:
    """Some rows of a table, which keep their line numbers."""

    table: FrameTable
    kept: Ints
    refused: list[tuple[str, Ints]] = field(default_factory=list)

    def has(self, name: str) -> bool:
        return self.table.has(name)

    def column(self, name: str, rows: Ints, *, required: bool = True) -> Column:
        column = self.table.column(name, self.kept[rows], required=required)
        return Watched.of(column, lambda bad: self.refused.append((name, rows[bad])))


def salvage(frame: pl.DataFrame, spec: Spec, tables: Tables) -> tuple[SurvivalData | None, list[Finding]]:
    """The book and no problems; or else the problems, with a book of the other rows if those are most of them."""
    refusal: list[Finding] = []
    with collecting_findings(refusal):
        return SurvivalData.read(frame, spec, tables), []
    book, problems = _read_remainder(frame, spec, tables)
    return book, problems if refusal[0].code in {each.code for each in problems} else refusal + problems


def _read_remainder(frame: pl.DataFrame, spec: Spec, tables: Tables) -> tuple[SurvivalData | None, list[Finding]]:
    table, kept = FrameTable(frame, spec.columns, spec.data.subject), np.arange(frame.height)
    problems: list[Finding] = []
    fields = {name: f"data.{role}" for role, name in spec.data if isinstance(name, str)}
    for _ in range(_MOST_ROUNDS):
        if 2 * len(kept) <= frame.height:
            break
        remainder, rows = _Remainder(table, kept), None
        try:
            ids, subject = read_ids(remainder.column(spec.data.subject, np.arange(len(kept))))
            histories = read_histories(rows := read_rows(remainder, spec, ids, subject, tables))
            return SurvivalData(frame, histories, np.arange(len(ids)), read_weights(histories.rows)), problems
        except InputError as error:
            name, bad = remainder.refused[-1] if remainder.refused else (None, None)
            problems.append(Finding.of(error, fields.get(name or ""), name))
            if bad is None:
                break
            if error.code == "conflicting_rows" and rows:
                # The refusal shows only its first pair.
                first = np.unique(rows.subject + 1j * rows.time, return_index=True)[1]
                bad = np.delete(np.arange(len(kept)), first)
            kept = np.delete(kept, bad)
    return None, problems
