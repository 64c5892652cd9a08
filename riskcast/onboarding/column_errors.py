"""The errors that can be found by looking at one column at a time."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.outcomes import ACTIVE, UNLISTED, read_statuses
from riskcast.data.reading import Tables, require
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, list_some, quote
from riskcast.io.column import Column
from riskcast.io.ids import read_ids
from riskcast.io.table import FrameTable
from riskcast.numerics.arrays import Flags
from riskcast.onboarding.findings import Finding, collecting_findings, read_or_blank
from riskcast.onboarding.spec_errors import ParsedSpec
from riskcast.spec import Spec
from riskcast.spec.codes import code_text
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import transformed

_NO_ROWS = np.empty(0, dtype=np.int64)


def missing_columns(frame: pl.DataFrame, parsed: ParsedSpec, tables: Tables) -> tuple[list[Finding], Spec | None]:
    """Tables and columns that are absent or of no usable type, and the spec without the covariates that need them."""
    problems: list[Finding] = []
    unusable: set[str] = set()
    joined = {name for join in parsed.joins.values() for name in join.columns}
    for place, name in parsed.columns.items():
        if name not in joined:
            with collecting_findings(problems, place, name):
                _main_table(frame, parsed).column(name, _NO_ROWS)
    for place, join in parsed.joins.items():
        before = len(problems)
        with collecting_findings(problems, place):
            require([join], tables)
            for name in sorted(join.names):
                with collecting_findings(problems, place, name):
                    FrameTable(tables[join.dataset], join.names, "", join.dataset).column(name, _NO_ROWS)
        if any(each.column not in join.columns for each in problems[before:]):
            unusable |= set(join.columns)
    unusable |= {each.column for each in problems if each.column}
    spec = parsed.spec
    if spec is None or not unusable:
        return problems, spec
    if any(name in unusable for place, name in parsed.columns.items() if place.startswith("data.")):
        return problems, None
    joins = tuple(join for join in spec.joins if not unusable >= set(join.columns) and join.key not in unusable)
    unusable |= {name for join in spec.joins if join not in joins for name in join.columns}
    labels = {each.label for each in spec.covariates if each.column in unusable}
    covariates = tuple(each for each in spec.covariates if labels.isdisjoint([each.label, *(each.of or ())]))
    return problems, spec.model_copy(update={"covariates": covariates, "joins": joins})


def cell_errors(data: SurvivalData, covariate: Covariate, place: str) -> list[Finding]:
    """A problem for each kind of bad cell in a numeric covariate, on the rows before each subject's end."""
    rows, histories = data.histories.rows, data.histories
    if covariate.kind == "number" and covariate.column and not data.spec.series_of(covariate.column):
        with suppress(InputError):
            before = rows.take((rows.time < histories.end[rows.subject]) | (histories.lead[rows.subject] > 0))
            return list(_number_errors(before.column(covariate.column), covariate, place))
    return []


def errors_by_column(frame: pl.DataFrame, parsed: ParsedSpec, tables: Tables) -> list[Finding]:
    """Checks each column on its own, for data from which no history can be read."""
    problems: list[Finding] = []
    spec = parsed.spec
    table = _main_table(frame, parsed)
    rows = np.arange(frame.height)
    joined = {name: join for join in parsed.joins.values() for name in join.columns}
    roles = {place: name for place, name in parsed.columns.items() if place.startswith("data.") and name not in joined}
    active = rows
    for place, name in roles.items():
        with collecting_findings(problems, place, name):
            column = table.column(name, rows)
            if place == "data.subject":
                read_ids(column)
            elif spec and place in ("data.time", "data.end_time", "data.origin"):
                read = Clock(spec).read if place == "data.origin" else Clock(spec).read_required
                read(column)
            elif spec and place == "data.status":
                status = read_statuses(column, spec)
                if not (spec.data.end_time or spec.data.status_lead):
                    active = rows[status <= ACTIVE]
                _refuse_unlisted(column, status == UNLISTED)
    for place, covariate in parsed.covariates.items():
        if covariate.kind == "number" and (name := covariate.column or ""):
            with suppress(InputError, KeyError):
                if join := joined.get(name):
                    other = FrameTable(tables[join.dataset], join.names, join.subject or "", join.dataset)
                    column = other.column(name, np.arange(other.frame.height))
                else:
                    column = table.column(name, active)
                problems += _number_errors(column, covariate, place)
        elif covariate.kind == "time_to_maturity" and spec and (name := covariate.column or "") not in joined:
            with suppress(InputError):
                errors = read_or_blank(table.column(name, active), Clock(spec).read)[1]
                problems += [Finding.of(error, place, name) for error in errors]
    return problems


def _main_table(frame: pl.DataFrame, parsed: ParsedSpec) -> FrameTable:
    return FrameTable(frame, set(parsed.columns.values()), parsed.columns.get("data.subject", ""))


def _number_errors(column: Column, covariate: Covariate, place: str) -> Iterator[Finding]:
    for error in read_or_blank(column, partial(transformed, covariate=covariate))[1]:
        yield Finding.of(error, place, covariate.column)


def _refuse_unlisted(column: Column, unlisted: Flags) -> None:
    if unlisted.any():
        cells, index = column.distinct()
        codes = [quote(code_text(cells[at])) for at in np.unique(index[unlisted])]
        repair = f"List {list_some(codes, len(codes), 10)} as active, as the event or as an exit."
        raise column.refuse("unknown_status", unlisted, "holds a status that the spec does not list", repair)
