"""From a request's subjects and options to the cohort that a model is asked about."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

from riskcast.data.reading import Tables
from riskcast.data.selection import Selection, listed_subjects, open_subjects, subjects_at_risk
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.frames import to_frame
from riskcast.io.joined_tables import read_tables
from riskcast.io.table import normalised_name
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW
from riskcast.numerics.arrays import Flags, Ints
from riskcast.prediction import request_columns
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.requests import CycleBasis, PredictionOptions, Subject, as_subjects
from riskcast.spec.scenarios import Scenario, check_scenario
from riskcast.terms.cohort import Cohort


@dataclass(slots=True)
class PredictionRequest:
    model: FittedModel
    selection: Selection
    scenarios: Sequence[Scenario]
    horizons: tuple[int, ...]
    notices: list[Notice]

    @classmethod
    def of(
        cls,
        model: FittedModel,
        data: Any,
        options: PredictionOptions,
        at_risk_only: bool | None,
        tables: Mapping[str, Any] | None = None,
    ) -> Self:
        """With no word on `at_risk_only`, it holds for a frame or a file."""
        spec = model.spec
        horizons, notices = _horizons(model, options)
        joined, table_notices = ({}, []) if tables is None else read_tables(tables, spec, options.columns)
        if isinstance(data, list | tuple):
            if at_risk_only:
                raise InputError("invalid_request", "`at_risk_only` needs a frame or a file, not a list of subjects.")
            subjects = as_subjects(data)
            selection = listed_subjects(subjects, spec, options.landmark, joined)
            if joined:
                notices += _ignored_columns(subjects, spec, joined)
            scenarios = [options.scenario + subject.scenario for subject in subjects]
        else:
            frame, file_notices = to_frame(data, spec.columns | options.columns, spec.data.column_names)
            notices += file_notices
            selection = (open_subjects if at_risk_only is False else subjects_at_risk)(
                frame, spec, options.landmark, joined
            )
            scenarios = [options.scenario] * len(selection.landmarks)
        for scenario in filter(None, (*scenarios, *(each.series for each in options.scenarios))):
            check_scenario(scenario, spec)
        return cls(model, selection, scenarios, horizons, notices + table_notices + selection.notices)

    def in_batches(self, size: int) -> Iterator[Self]:
        return (self.between(first, first + size) for first in range(0, len(self.scenarios), size))

    def between(self, first: int, stop: int) -> Self:
        """A run of the subjects, at a cost that does not grow with the rest."""
        return replace(self, selection=self.selection.between(first, stop), scenarios=self.scenarios[first:stop])

    def of_subjects(self, own: Flags) -> Self:
        return replace(self, selection=self.selection.of_subjects(own), scenarios=list(compress(self.scenarios, own)))

    def weighted(self, options: PredictionOptions) -> list[tuple[float, Self]]:
        """Under each of the `scenarios`, with its weight; with none, itself. A subject's own series still hold."""
        if not options.scenarios:
            return [(1.0, self)]
        common = len(options.scenario)
        return [
            (
                each.weight,
                replace(self, scenarios=[own[:common] + each.series + own[common:] for own in self.scenarios]),
            )
            for each in options.scenarios
        ]

    def cohort(self, reach: int, cycle: CycleBasis) -> Cohort[Any]:
        cohort = self.model.fitted.cohort(self.selection, reach, self.scenarios, cycle)
        # The batches of one request share this list.
        self.notices += [each for each in cohort.batch_notices if each not in self.notices]
        return cohort

    def cohort_and_terms(self, reach: int, options: PredictionOptions) -> tuple[Cohort[Any], Ints]:
        """And each subject's periods to maturity."""
        cohort, rows = self.cohort(reach, options.cycle), self.selection.rows
        return cohort, request_columns.periods_left(rows, cohort.landmarks, options.maturity, cohort.notices)

    def weight_notices(self) -> Iterator[Notice]:
        if (name := self.model.spec.data.weight) and self.selection.rows.table.has(name):
            detail = (
                f"Each subject counts once, whatever its {quote(name)}. If these are a sample, send the whole book."
            )
            yield Notice("weights_ignored", detail)


def _horizons(model: FittedModel, options: PredictionOptions) -> tuple[tuple[int, ...], list[Notice]]:
    horizons, notices = options.horizons_within(model.spec, model.fitted.pipeline.longest_history)
    if ORIGIN_IS_FIRST_ROW.code in model.warning_codes:
        notices.append(ORIGIN_IS_FIRST_ROW)
    return horizons, notices


def _ignored_columns(subjects: Sequence[Subject], spec: Spec, joined: Tables) -> Iterator[Notice]:
    sent = {normalised_name(name) for name in set().union(*(row for each in subjects for row in each.history))}
    for join in spec.joins:
        for column in join.columns:
            if join.dataset in joined and normalised_name(column) in sent:
                detail = f"Column {quote(column)} is read from table {quote(join.dataset)}, and not from the histories."
                yield Notice("joined_column_ignored", detail)


def pooled_warnings(ids: Sequence[str | int], by_subject: list[list[Notice]]) -> list[Notice]:
    """One warning for each kind that subjects have, with its first case."""
    counts: Counter[str] = Counter()
    first: dict[str, str] = {}
    for subject, notices in zip(ids, by_subject, strict=True):
        counts.update({notice.code for notice in notices})
        for notice in notices:
            if notice.code not in first:
                first[notice.code] = f"such as {quote(subject)}: {notice.detail}"
    return [Notice(code, f"{counted(counts[code], 'subject')}, {case}") for code, case in first.items()]
