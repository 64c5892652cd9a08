"""The main table and those joined to it, as rows."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.joins import JoinedTable, SubjectTable
from riskcast.data.reshaping import long_frame, subject_column
from riskcast.data.rows import Rows
from riskcast.errors import InputError, quote
from riskcast.io.ids import match_ids, read_ids, refuse_respelt_ids
from riskcast.io.table import FILE, FrameTable, Table
from riskcast.numerics.arrays import Ints
from riskcast.spec import Join, Spec
from riskcast.spec.codes import code_key

Tables = Mapping[str, pl.DataFrame]
"""The joined tables, by their names in the spec."""


def read_frame(frame: pl.DataFrame, spec: Spec, tables: Tables) -> Rows:
    if frame.is_empty():
        raise InputError("no_rows", "The data has no rows. Pass at least one.")
    table = main_table(frame, spec)
    return read_rows(table, spec, *read_subjects(table), tables)


def main_table(frame: pl.DataFrame, spec: Spec) -> FrameTable:
    return FrameTable(long_frame(frame, spec), spec.columns, subject_column(spec))


def read_rows(table: Table, spec: Spec, ids: Sequence[str | int], subject: Ints, tables: Tables) -> Rows:
    """Where a table of subjects is not given, its columns are looked for in the main table."""
    clock = Clock(spec)
    if given := [join for join in spec.joins if join.subject and join.dataset in tables]:
        table = JoinedTable(table, subject, [_subject_table(join, clock, tables, ids) for join in given])
    name = spec.data.time or spec.data.origin
    time = clock.read_required(table.column(name, np.arange(len(subject)))) if name else np.zeros(len(subject))
    rows = Rows.of_table(time, table, clock, ids, subject)
    series = {join.dataset: read_series_rows(join, clock, tables) for join in spec.joins if join.time}
    return replace(rows, series=series) if series else rows


def require(joins: Collection[Join], tables: Collection[str]) -> None:
    for join in joins:
        if join.dataset not in tables:
            detail = f"The spec joins {quote(join.dataset)}. Pass that table in `tables`, or with --table NAME=PATH."
            raise InputError("missing_table", detail)


def read_subjects(table: FrameTable) -> tuple[list[str], Ints]:
    source = np.arange(table.frame.height)
    column = table.column(table.subject, source)
    ids, subject = read_ids(column)
    if FILE in table.frame:
        refuse_respelt_ids(column, ids, subject, table.column(FILE, source).distinct()[1])
    return ids, subject


def _open(join: Join, tables: Tables) -> FrameTable:
    require([join], tables)
    if tables[join.dataset].is_empty():
        raise InputError("no_rows", f"Table {quote(join.dataset)} has no rows. Pass at least one.")
    return FrameTable(tables[join.dataset], join.names, join.subject or "", join.dataset)


def _subject_table(join: Join, clock: Clock, tables: Tables, wanted: Sequence[str | int]) -> SubjectTable:
    ids, subject = read_subjects(table := _open(join, tables))
    rows = Rows.of_table(np.zeros(len(subject)), table, clock, ids, subject).in_order("subject", join.columns)
    row = np.append(rows.source, -1)[match_ids(wanted, ids, join.dataset)]
    return SubjectTable(join, table, wanted, row, np.setdiff1d(rows.source, row))


def read_series_rows(join: Join, clock: Clock, tables: Tables) -> Rows:
    table = _open(join, tables)
    source = np.arange(table.frame.height)
    data = clock.spec.data.model_copy(update={"date_order": join.date_order, "epoch": join.epoch})
    try:
        column = table.column(join.time or "", source)
        time = Clock(clock.spec.model_copy(update={"data": data})).read_required(column)
    except InputError as error:
        raise InputError(error.code, re.sub(r"`data\.(date_order|epoch)`", r"the join's `\1`", error.detail)) from None
    cells, index = table.column(join.key, source).distinct() if join.key else ([""], np.zeros_like(source))
    keys, place = np.unique([code_key(cell) for cell in cells], return_inverse=True)
    rows = Rows.of_table(time, table, clock, keys.tolist(), place[index])
    if FILE in table.frame:
        # Economic figures are revised, so an appended file's row replaces an earlier file's.
        files = pl.DataFrame({"key": rows.subject, "time": time, "file": table.column(FILE, source).distinct()[1]})
        rows = rows.take(
            files.select(pl.col("file") == pl.col("file").max().over("key", "time")).to_series().to_numpy()
        )
    return rows.in_order("key and time" if join.key else "time, or name a `key`", join.columns)
