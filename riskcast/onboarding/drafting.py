"""Puts a draft spec together, from the roles of the columns, the user's answers and the screened covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import polars as pl

from riskcast.errors import InputError, quote
from riskcast.onboarding import wide
from riskcast.onboarding.answers import ROLES, UNANSWERED, Answers
from riskcast.onboarding.candidates import ColumnUse
from riskcast.onboarding.draft_covariates import DraftCovariates
from riskcast.onboarding.draft_fields import data_fields, provisional_causes, with_causes
from riskcast.onboarding.draft_table import DraftTable
from riskcast.onboarding.entry import FirstRows
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.period import infer_period
from riskcast.onboarding.questions import draft_warnings, missing_roles, open_questions
from riskcast.onboarding.roles import Choice, Layout
from riskcast.onboarding.spec_errors import UNASSIGNED, parse_spec
from riskcast.onboarding.statuses import Statuses
from riskcast.spec.tables import LATEST

LAYOUTS = {
    "tape": "Each row gives a subject's status as of its time.",
    "visits": "Each row is a visit, and repeats the end of follow-up and the status then.",
    "start_stop": "Each row covers a span of time, and its status says how the span ends.",
    "one_row": "Each subject has one row, with the end of its follow-up.",
    "unknown": "The columns do not show a layout.",
}


@dataclass
class Draft:
    table: DraftTable
    statuses: Statuses
    questions: list[Finding]
    choices: list[Choice]
    spec: dict[str, Any] | None = None
    columns: list[ColumnUse] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    @classmethod
    def of(cls, frame: pl.DataFrame, tables: Mapping[str, pl.DataFrame], answers: Answers) -> Self:
        table = DraftTable(frame, answers)
        table.read(tables)
        roles = table.roles
        statuses = Statuses(roles, [] if roles.layout == "wide" else table.outcomes, table.answers.active)
        choices = [roles.chosen[role] for role in ROLES if role in roles.chosen]
        draft = cls(table, statuses, list(islice(missing_roles(table, statuses), 1)), choices)
        if not draft.questions:
            draft._write()
        return draft

    @property
    def layout(self) -> Layout:
        return "wide" if self.table.wide else self.table.roles.layout

    @property
    def layout_reason(self) -> str:
        return LAYOUTS.get(self.layout) or wide.describe(self.table.groups)

    def _write(self) -> None:
        table, statuses = self.table, self.statuses
        for name in table.unjoined:
            detail = (
                f"Table {quote(name)} has neither one row for each of most subjects, nor a column of times that spans "
                "the data's. Write ids and times alike in both tables, or write its entry in `joins` yourself."
            )
            raise InputError("unmatched_table", detail)
        data, settings = data_fields(table, statuses)
        period, horizon = self._period(one_step=data.get("entry") == "last_row")
        spec: dict[str, Any] = with_causes(data, table.outcomes, table.answers.active) | {
            "period": period.value,
            "horizon": horizon.value,
        }
        self.questions = list(open_questions(table, statuses))
        self.choices += [*settings, period, horizon]

        screening, offer = self._screening_spec(spec), DraftCovariates(table)
        offer.screen(screening)
        for each in (each for each in offer.warnings if "data.as_of" in each.detail and table.answers.as_of):
            raise InputError(each.code, each.detail.replace("data.as_of", "as_of"))
        self._set_entry(spec["data"], offer)
        spec["covariates"] = offer.covariates
        if joins := offer.joins(screening):
            spec["joins"] = joins
            kept = [each for each in table.joins if any(each.fields["dataset"] == it["dataset"] for it in joins)]
            self.choices += [each.choice(at) for at, each in enumerate(kept)]
        self.columns = offer.columns
        self.warnings = [*offer.warnings, *draft_warnings(table, statuses), *self.warnings]
        if not self.questions:
            self.warnings += offer.unlisted_exits

        if unassigned := [each.code for each in statuses.listed if each.meaning is None]:
            spec[UNASSIGNED] = unassigned
        for each in self.questions:
            if each.field and each.field.startswith("data."):
                spec["data"][each.field.removeprefix("data.")] = UNANSWERED
        self.spec, self.questions = spec, self.questions or parse_spec(spec).problems
        self.warnings = [each for each in self.warnings if each not in self.questions]

    def _period(self, *, one_step: bool) -> tuple[Choice, Choice]:
        roles = self.table.roles
        ends = [roles.profiles[each.time] for each in self.table.outcomes if each.time]
        if not roles.is_longitudinal and (ends := [*filter(None, [roles.column("end_time")]), *ends]):
            first = np.fmin.reduce([each.values for each in ends])
            end = replace(ends[0], values=np.nan_to_num(first, nan=max(each.unique[-1] for each in ends)))
            chosen = roles.chosen | {"end_time": Choice("data.end_time", end.name, "")}
            roles = replace(roles, profiles={**roles.profiles, end.name: end}, chosen=chosen)
        elif (time := roles.column("time")) and roles.layout == "visits" and time.kind == "number":
            # The waits between rows before time zero say nothing of the follow-up.
            since = replace(time, values=np.maximum(time.values, 0))
            roles = replace(roles, profiles={**roles.profiles, time.name: since})
        period, horizon = infer_period(roles)
        return period, Choice("horizon", 1, "outcomes are known for one period only") if one_step else horizon

    def _screening_spec(self, spec: dict[str, Any]) -> dict[str, Any]:
        """The draft with something assumed for each open question, so that its histories can be read."""
        roles, listed, data = self.table.roles, self.statuses.listed, dict(spec["data"])
        assumed: dict[str, dict[str, Any]] = {
            "no_as_of": {"as_of": LATEST},
            "no_epoch": {"epoch": self.table.assumed_epoch},
        }
        for each in self.questions:
            data |= assumed.get(each.code, {})
        is_open = any(each.code in ("unassigned_status", "no_events") for each in self.questions)
        if is_open and all(each.code is not None for each in self.table.outcomes):
            # Any status may turn out to be that of the open subjects with no end.
            if (end := roles.column("end_time")) and not end.filled.all():
                listed = [replace(each, final=each.final and self._has_end(each.code)) for each in listed]
            return spec | provisional_causes(roles, data, listed)
        data["active_codes"] = [*data["active_codes"], *(each.code for each in listed if each.meaning is None)]
        has_event = any(each.meaning == "event" for each in self.table.outcomes)
        return spec | {"data": data} | ({} if has_event else {"event": spec["exits"][0], "exits": spec["exits"][1:]})

    def _has_end(self, code: str) -> bool:
        end, status = self.table.roles.column("end_time"), self.statuses.columns[0]
        return end is not None and bool(end.filled[self.statuses.rows_of(status, code)].mean() > 0.5)

    def _set_entry(self, data: dict[str, Any], offer: DraftCovariates) -> None:
        if data.get("entry") == "last_row":
            offer.add_past_levels()
            return
        time = self.table.roles.column("time")
        first = FirstRows.of(self.table.roles, on_calendar="clock" in data or bool(time and time.kind == "date"))
        if first is None:
            return
        if "entry" not in data and self.table.roles.layout != "tape":
            if choice := first.choice(values_change=bool(offer.changing)):
                data["entry"] = choice.value
                self.choices.append(choice)
            else:
                self.warnings += first.doubts()
        if data.get("entry") == "origin" and first.late.any():
            offer.keep_constants()
