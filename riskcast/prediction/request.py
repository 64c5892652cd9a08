"""From a request's subjects and options to its scores or its portfolio."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from riskcast.data.reading import Tables
from riskcast.data.selection import Selection, listed_subjects, open_subjects, refuse_repeated_ids, subjects_at_risk
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.io.frames import to_frame
from riskcast.io.joined_tables import read_tables
from riskcast.io.table import normalised_name
from riskcast.methods.curves import Predictor
from riskcast.methods.follow_up import ORIGIN_IS_FIRST_ROW
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Flags, Ints
from riskcast.prediction import request_columns
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.assess import assess
from riskcast.prediction.portfolio.holdings import Holdings, LossWeights
from riskcast.prediction.portfolio.results import Portfolio, Segment
from riskcast.prediction.portfolio.shock import CycleShock, Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.prediction.reasons import Reasons, find_reasons
from riskcast.prediction.scores import Scores
from riskcast.prediction.scoring import score_intervals
from riskcast.spec import Spec
from riskcast.spec.requests import (
    LARGEST_EXPOSURE,
    Losses,
    PortfolioOptions,
    PredictionOptions,
    Scenario,
    ScoreOptions,
    Subject,
    as_subjects,
    check_scenario,
)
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
        for scenario in filter(None, scenarios):
            check_scenario(scenario, spec)
        return cls(model, selection, scenarios, horizons, notices + table_notices + selection.notices)

    def in_batches(self, size: int) -> Iterator[Self]:
        batch = np.arange(len(self.scenarios)) // size
        return (self.of_subjects(batch == at) for at in range(batch[-1] + 1))

    def of_subjects(self, own: Flags) -> Self:
        return replace(self, selection=self.selection.of_subjects(own), scenarios=list(compress(self.scenarios, own)))

    def scores(self, options: ScoreOptions) -> Scores:
        spec, reach = self.model.spec, options.reach(self.horizons, self.model.spec.horizon)
        if "future_count" in options.include and not spec.following("count"):
            raise InputError(
                "invalid_request", "The model has no `count` process. Remove `future_count` from `include`."
            )
        cohort, left = self.cohort(reach, options)
        predictor: Predictor[Any] = self.model.fitted.predictor
        curves = score_intervals(predictor, cohort.inputs, reach, self.horizons, left, options)
        return Scores(
            ids=cohort.ids,
            landmarks=list(map(self.selection.rows.clock.show, cohort.landmarks.tolist())),
            horizons=self.horizons,
            level=options.level,
            cycle=options.cycle if self.model.cycle else None,
            exits={cause.name: curves[at] for at, cause in enumerate(spec.exits) if at in curves},
            reasons=_reasons(self.model.fitted, cohort, left, max(self.horizons), reach)
            if "reasons" in options.include
            else None,
            subject_warnings=cohort.notices,
            warnings=self.notices,
            **{name: curve for name, curve in curves.items() if isinstance(name, str)},
        )

    def portfolio(self, options: PortfolioOptions) -> Portfolio:
        rows, predictor, reach = self.selection.rows, self.model.fitted.predictor, max(self.horizons)
        refuse_repeated_ids(rows.ids)
        losses = self._loss_weights(options.losses, reach) if options.losses else None
        segments = request_columns.segments(rows, options.segment) if options.segment else {}
        cohort, left = self.cohort(reach, options)
        for name in sorted(options.columns - {options.maturity}):
            request_columns.warn_of_dates(rows, name, cohort.notices)
        holdings = Holdings(predictor, predictor.for_portfolio(cohort.inputs, reach), reach, left, losses)
        shock = self._shock(options, reach) if options.shock == "auto" else None

        of_groups: dict[Notice, None] = {}

        def group(holdings: Holdings) -> dict[str, Any]:
            found, own_notices = assess(holdings, shock or NO_SHOCK, self.horizons, options)
            of_groups.update(dict.fromkeys(own_notices))
            return vars(found)

        first = float(cohort.landmarks[0])
        return Portfolio(
            **group(holdings),
            landmark=rows.clock.show(first) if (cohort.landmarks == first).all() else None,
            horizons=self.horizons,
            level=options.level,
            cycle=options.cycle if self.model.cycle else None,
            draws=options.draws,
            seed=options.seed,
            shock="calibrated" if shock else "none",
            segments=[Segment(name=name, **group(holdings.take(own))) for name, own in segments.items()],
            warnings=[
                *self._shock_notices(options),
                *self.weight_notices(),
                *of_groups,
                *self.notices,
                *pooled_warnings(cohort.ids, cohort.notices),
            ],
        )

    def cohort(self, reach: int, options: PredictionOptions) -> tuple[Cohort[Any], Ints]:
        """And each subject's periods to maturity."""
        cohort = self.model.fitted.cohort(self.selection, reach, self.scenarios, options.cycle)
        # The batches of one request share this list.
        self.notices += [each for each in cohort.batch_notices if each not in self.notices]
        return cohort, request_columns.periods_left(
            self.selection.rows, cohort.landmarks, options.maturity, cohort.notices
        )

    def _shock(self, options: PortfolioOptions, reach: int) -> Shock | None:
        """Where landmarks differ, the cycle's spread is that from the latest."""
        if (cycle := self.model.cycle) is None:
            return self.model.shock
        date = cycle.dates(self.selection.rows.clock, self.selection.landmarks, options.cycle).max()
        return CycleShock.of(cycle, int(date), reach, self.model.data)

    def _loss_weights(self, losses: Losses, reach: int) -> LossWeights:
        rows = self.selection.rows
        per_year = rows.clock.periods_per_year
        if per_year and losses.periods_per_year:
            raise InputError(
                "invalid_request", "The model's dates give the length of a year. Remove `periods_per_year`."
            )
        if not (per_year := per_year or losses.periods_per_year) and losses.discount_rate:
            raise InputError("invalid_request", "Times are numbers, so `discount_rate` needs `periods_per_year`.")
        exposure = request_columns.amounts(rows, losses.exposure, LARGEST_EXPOSURE, "Give a credit balance as 0.")
        self.notices += request_columns.exposure_notices(losses.exposure, exposure)
        share = request_columns.amounts(rows, losses.loss_given_default, 1, "Write 45% as 0.45, or with its sign.")
        years = np.minimum(np.arange(1, reach + 1) / (per_year or 1), 100)
        return LossWeights(exposure * share, (1 + losses.discount_rate) ** -years)

    def weight_notices(self) -> Iterator[Notice]:
        if (name := self.model.spec.data.weight) and self.selection.rows.table.has(name):
            detail = (
                f"Each subject counts once, whatever its {quote(name)}. If these are a sample, send the whole book."
            )
            yield Notice("weights_ignored", detail)

    def _shock_notices(self, options: PortfolioOptions) -> Iterator[Notice]:
        spec, shock = self.model.spec, self.model.shock
        if options.shock == "none" or not (shock or self.model.cycle):
            why = "The snapshot's warnings say why it has none."
            if "none" in (options.shock, spec.options.shock):
                why = '`shock` is "none".'
            elif not spec.on_calendar:
                why = "A credit cycle needs a calendar clock."
            detail = (
                "The interval takes subjects as independent given their covariates. A shock that they share, such as a "
                f"recession, makes the true range much wider. {why}"
            )
            yield Notice("assumes_independence", detail)
        elif shock and max(self.horizons) > len(shock.landmarks):
            detail = f"The history could measure the shock up to horizon {len(shock.landmarks)}; that size carries on."
            yield Notice("shock_extrapolated", detail)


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


def _reasons(fitted: FittedMethod[Any], cohort: Cohort[Any], left: Ints, horizon: int, reach: int) -> Reasons:
    return find_reasons(
        [term.covariate.label for term in fitted.pipeline.terms if term.names],
        lambda own: fitted.predictor.probabilities(fitted.at_reference(cohort.inputs, own), reach),
        np.minimum(left, horizon),
        fitted.REFERENCE,
        horizon,
    )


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
