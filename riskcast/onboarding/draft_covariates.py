"""The covariates and joins of a draft: the screened columns, with what the layout and the entry ask of them."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from riskcast.errors import quote
from riskcast.io.publishers import LAYOUTS
from riskcast.io.table import normalised_name
from riskcast.onboarding.candidates import ROW_NUMBER, CandidateCovariates, ColumnUse
from riskcast.onboarding.draft_table import DraftTable
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.lenient_read import lenient_read
from riskcast.onboarding.profiles import read_profiles
from riskcast.onboarding.spec_errors import parse_spec
from riskcast.onboarding.subject_outcomes import SubjectOutcomes
from riskcast.onboarding.unlisted_exits import unlisted_exits
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import LONGEST_WINDOW


@dataclass
class DraftCovariates:
    table: DraftTable
    covariates: list[dict[str, Any]] = field(default_factory=list)
    columns: list[ColumnUse] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)
    unlisted_exits: list[Finding] = field(default_factory=list)

    def screen(self, fields: dict[str, Any]) -> None:
        """`fields` are those of a spec with no covariates and no joins."""
        parsed, roles = parse_spec(fields), self.table.roles
        data, self.warnings = None, parsed.problems
        if parsed.spec:
            numbered = self.table.frame.with_columns(pl.int_range(pl.len()).alias(ROW_NUMBER))
            data, self.warnings = lenient_read(numbered, parsed.spec, {})
        if parsed.spec is None or data is None or not (data.timing.duration > 0).any():
            detail = "No history can be read with these roles, so no column was screened or offered. Correct the roles."
            self.warnings.append(Finding("no_covariates", detail, "covariates"))
            return
        if not self.warnings:
            self.unlisted_exits = list(unlisted_exits(data.histories, lambda: self.table.frame))
        used = {*parsed.spec.end_columns, *parsed.spec.status_columns, *(each.value for each in roles.chosen.values())}
        withheld = {name: why for name, why in self._withheld() if name not in used or name in self._closing}
        profiles = {name: each for name, each in roles.profiles.items() if name not in withheld}
        profiles |= read_profiles(
            self._without_missing_codes(profiles.keys() - {each.value for each in roles.chosen.values()}), None
        )
        candidates = CandidateCovariates(replace(roles, profiles=profiles), SubjectOutcomes.of(data))
        covariates, self.columns = candidates.select()
        self.covariates = [self._as_published(each) for each in covariates]
        self.columns += [ColumnUse(name, False, why) for name, why in withheld.items()]
        self.warnings += candidates.warnings

    @property
    def changing(self) -> list[str]:
        """The offered columns whose values change within a subject, apart from series."""
        roles, series = self.table.roles, [each.columns for each in self.table.joins if "time" in each.fields]
        names = (each["column"] for each in self.covariates if "column" in each)
        return [
            it for it in names if not roles.is_constant(roles.profiles[it]) and not any(it in each for each in series)
        ]

    def keep_constants(self) -> None:
        """For time at risk before the first row, when no changing value is known."""
        changing, series = self.changing, [each.columns for each in self.table.joins if "time" in each.fields]
        self.covariates = [each for each in self.covariates if each.get("column") not in changing]
        for each in self.covariates:
            if "column" in each and not any(each["column"] in columns for columns in series):
                each |= {} if each.get("kind") == "time_to_maturity" else {"process": "constant"}
        reason = "it changes, and is not known between time zero and the first row"
        self.columns = [ColumnUse(it.column, False, reason) if it.column in changing else it for it in self.columns]

    def add_past_levels(self) -> None:
        """Where only a wide table's last period is a landmark, its earlier ones count through their mean."""
        assert self.table.wide
        window, measures = min(len(self.table.wide.times), LONGEST_WINDOW), {it.name for it in self.table.wide.measures}
        numbers = [each for each in self.covariates if each.get("column") in measures and "kind" not in each]
        self.covariates += [
            each | {"name": f"{each['column']}_mean", "summary": "level", "window": window} for each in numbers
        ]

    def joins(self, fields: dict[str, Any]) -> list[dict[str, Any]]:
        """Each with the columns that the spec uses. `fields` are those that `screen` was given."""
        used = {each.get("column") for each in self.covariates} | {each.fields.get("key") for each in self.table.joins}
        used |= (
            spec.columns if (spec := parse_spec(fields).spec) else {it.value for it in self.table.roles.chosen.values()}
        )
        joins = [
            each.fields | {"columns": [it for it in each.columns.columns if it in used]} for each in self.table.joins
        ]
        for name in (each["dataset"] for each in joins if not each["columns"]):
            detail = f"No column of {quote(name)} is offered, so the draft does not join it. Fit without that table."
            self.warnings.append(Finding("unused_table", detail, "joins"))
        return [each for each in joins if each["columns"]]

    @property
    def _closing(self) -> set[str]:
        return {name for layout in self.table.published for name in layout.closing}

    def _withheld(self) -> Iterator[tuple[str, str]]:
        """Columns that are not to be screened, and why."""
        table, roles = self.table, self.table.roles
        if any(each.has_histories for each in table.published):
            usual = {name for layout in table.published for name in layout.usual}
            for name in (each for each in usual if "origin" in roles.chosen and normalised_name(each) == "loanage"):
                yield name, "the time since origin tells it"
            theirs = {normalised_name(name) for layout in table.published for name in LAYOUTS[layout.name].fields}
            for name in (each for each in roles.profiles if normalised_name(each) in theirs and each not in usual):
                yield name, "it is known only at closing" if name in self._closing else "mortgage models seldom take it"

    def _without_missing_codes(self, names: set[str]) -> pl.DataFrame:
        """The columns in which a publisher has codes for a blank, with those cells blank."""
        columns = []
        for name, codes in self._missing_codes.items():
            if name in names:
                cells, keys = self.table.frame[name], set(map(code_key, codes))
                columns.append(
                    cells.set(cells.is_in([it for it in cells.unique() if code_key(it) in keys]).fill_null(False), None)
                )
        return pl.DataFrame(columns)

    @property
    def _missing_codes(self) -> dict[str, list[str]]:
        return {name: list(codes) for layout in self.table.published for name, codes in layout.missing_codes.items()}

    def _as_published(self, covariate: dict[str, Any]) -> dict[str, Any]:
        codes = self._missing_codes.get(covariate.get("column", ""), [])
        return covariate | {"missing_codes": [*covariate.get("missing_codes", ()), *codes]} if codes else covariate
