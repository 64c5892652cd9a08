"""The errors that can be found by looking at one column at a time."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.reading import Tables, require
from riskcast.data.reshaping import long_frame
from riskcast.data.statuses import ACTIVE, UNLISTED, Statuses
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.io.ids import read_ids
from riskcast.io.table import FrameTable
from riskcast.onboarding.findings import Finding, collecting_findings, read_or_blank
from riskcast.onboarding.spec_errors import ParsedSpec
from riskcast.spec import Spec
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import transformed

_NO_ROWS = np.empty(0, dtype=np.int64)


def missing_columns(frame: pl.DataFrame, parsed: ParsedSpec, tables: Tables) -> tuple[list[Finding], Spec | None]:
    """Tables and columns that are absent or of no usable type, and the spec without the covariates that need them."""
    problems: list[Finding] = []
    unusable: set[str] = set()
    joined = {name for join in parsed.joins.values() for name in join.columns}
    table = _main_table(frame.clear(), parsed)
    wide = parsed.spec.data.wide if parsed.spec else None
    for place, name in parsed.columns.items():
        # Unpivoting replaces a wide table's columns, and fails only for the lack of one of them.
        is_made = wide and (place == "data.time" or any(name == each.name for each in wide.measures))
        is_replaced = place.startswith("data.wide") and table.has(parsed.columns.get("data.time", ""))
        if name not in joined and not is_made and not is_replaced:
            with collecting_findings(problems, place, name):
                table.column(name, _NO_ROWS)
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
    if any(name in unusable for place, name in parsed.columns.items() if _is_role(place)):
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
    rows = np.arange(table.frame.height)
    joined = {name: join for join in parsed.joins.values() for name in join.columns}
    roles = {place: name for place, name in parsed.columns.items() if _is_role(place) and name not in joined}
    active = rows
    for place, name in (each for each in roles.items() if not spec or not spec.data.wide or table.has(each[1])):
        with collecting_findings(problems, place, name):
            column = table.column(name, rows)
            if place == "data.subject":
                read_ids(column)
            elif spec and place.endswith(("time", "origin")):
                read = Clock(spec).read_required if place == "data.time" else Clock(spec).read
                read(column)
    if spec:
        with collecting_findings(problems):
            statuses = Statuses(spec, table, rows, required=False)
            status = statuses.by_row()
            if not (spec.has_visits or spec.data.status_lead):
                active = rows[status <= ACTIVE]
            places = {name: place for place, name in reversed(roles.items())}
            problems += [
                Finding.of(error, places.get(name), name) for name, error in statuses.refusals(status == UNLISTED)
            ]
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


def _is_role(place: str) -> bool:
    """Whether no history can be read without the column at this place in the spec."""
    return place.startswith(("data.", "event.", "exits["))


def _main_table(frame: pl.DataFrame, parsed: ParsedSpec) -> FrameTable:
    with suppress(InputError):
        frame = long_frame(frame, parsed.spec) if parsed.spec else frame
    return FrameTable(frame, set(parsed.columns.values()), parsed.columns.get("data.subject", ""))


def _number_errors(column: Column, covariate: Covariate, place: str) -> Iterator[Finding]:
    for error in read_or_blank(column, partial(transformed, covariate=covariate))[1]:
        yield Finding.of(error, place, covariate.column)
