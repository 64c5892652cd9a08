"""Backtests: rolling through a calendar, or on held-out subjects. Each landmark, or each fold, is a part."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import TypeAdapter

from riskcast.data.reading import Tables
from riskcast.data.selection import read_landmark
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, RiskcastError, counted
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import Executor, FanOut
from riskcast.numerics.progress import Progress, ticker
from riskcast.prediction.request_columns import segments
from riskcast.spec import Spec
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.comparison import (
    OTHER_SPEC,
    Comparison,
    Difference,
    check_comparable,
    check_same_outcomes,
    differences,
)
from riskcast.validation.grade_windows import GradeWindow, relative_weights
from riskcast.validation.grading import summarise_grades
from riskcast.validation.last_window import last_window_shares
from riskcast.validation.replay import Forecast, fit_without_bootstrap, landmark_grid
from riskcast.validation.report import Backtest
from riskcast.validation.segments import summarise_segments
from riskcast.validation.summary import HorizonSummary, summarise
from riskcast.validation.tallies import Tally, clusters_of, pooled
from riskcast.validation.trials import Trial, TrialResult, evaluate_trials, tally_trial

_ROLLING_LANDMARKS, _HELD_OUT_LANDMARKS = 24, 8
# A default landmark on held-out subjects has at least this share of the largest number at risk.
_SHARE_AT_RISK = 0.2

_Fit = tuple[FittedMethod[Any], DataSummary]


@dataclass
class _Part:
    judged: list[TrialResult] = field(default_factory=list)
    """Under the name that parts stored in a job's table have."""
    failure: Notice | None = None
    tallies: list[Tally] = field(default_factory=list)
    compared: "_Part | None" = None
    """The other spec's."""
    graded: list[GradeWindow] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: Iterable["_Part"]) -> "_Part":
        whole = cls()
        for part in parts:
            whole.judged += part.judged
            whole.graded += part.graded
            whole.tallies = pooled([*whole.tallies, *part.tallies])
            if part.compared:
                whole.compared = cls.joined([whole.compared or cls(), part.compared])
        return whole

    def tally(self, horizon: int) -> Tally | None:
        return next((each for each in self.tallies if each.horizon == horizon and each.segment is None), None)


_PART = TypeAdapter(_Part)


@dataclass(frozen=True)
class Backtester:
    book: SurvivalData
    options: BacktestOptions
    other: SurvivalData | None = None
    """The same data, as the spec in `compare_with` reads them."""

    @classmethod
    def read(cls, frame: pl.DataFrame, spec: Spec, tables: Tables, options: BacktestOptions) -> Self:
        """Refuses whatever would fail in every part."""
        backtest_horizons(spec, options)
        book, other = SurvivalData.read(frame, spec, tables), None
        if options.segment:
            segments(book.histories.rows, options.segment)
        if options.compare_with:
            with _blaming_other_spec():
                other = SurvivalData.read(frame, options.compare_with, tables)
            check_same_outcomes(book, other)
        return cls(book, options, other)

    def report(self, executor: Executor, progress: Progress) -> Backtest:
        count = len(self._times) if self._rolling else self.options.folds
        parts = [_PART.validate_json(each) for each in executor(FanOut(count, self.run, b""), progress)]
        whole, failures = _Part.joined(parts), [part.failure for part in parts if part.failure]
        if failures and not whole.judged:
            raise InputError(failures[-1].code, f"No part of the backtest could be made. {failures[-1].detail}")
        if not (summaries := self._summaries(whole)):
            detail = "No landmark is followed for a whole horizon. Give earlier `landmarks` or shorter `horizons`."
            raise InputError("too_short", detail)
        return Backtest(
            "rolling" if self._rolling else "held_out",
            self.options.level,
            summaries,
            [each.trial for each in whole.judged],
            self._notices(whole, failures, summaries),
            summarise_segments(whole.tallies, self.options.level),
            self._comparison(whole, summaries),
            summarise_grades(whole.graded, self.book.clock, self.options.level),
        )

    def _summaries(self, whole: _Part) -> list[HorizonSummary]:
        return [
            summarise(known, whole.tally(horizon), self.options.level, self.book.clock)
            for horizon in self._horizons
            if (known := [each for each in whole.judged if each.trial.horizon == horizon and each.groups])
        ]

    def _comparison(self, whole: _Part, summaries: list[HorizonSummary]) -> Comparison | None:
        if not (self.other and whole.compared):
            return None
        others, found = self._summaries(whole.compared), list[Difference]()
        for own, other in zip(summaries, others, strict=True):
            if (first := whole.tally(own.horizon)) and (second := whole.compared.tally(own.horizon)):
                found += differences(own, other, (first, second), self.options.level)
        return Comparison(self.other.spec, others, found)

    def _notices(self, whole: _Part, failures: list[Notice], summaries: list[HorizonSummary]) -> list[Notice]:
        notices = []
        if failures:
            left_out = counted(len(failures), "landmark" if self._rolling else "fold")
            notices.append(Notice("skipped", f"Left out {left_out}. For the first: {failures[0].detail}"))
        tried = len({each.time for each in whole.judged}) + len(failures) * self._rolling
        if self.options.landmarks and tried < len(self._times):
            notices.append(Notice("skipped", f"Nobody is at risk at {counted(len(self._times) - tried, 'landmark')}."))
        if unknown := set(self._horizons) - {each.horizon for each in summaries}:
            notices.append(Notice("too_short", f"No landmark is followed for {min(unknown)} periods."))
        if self.book.spec.master_scale and not whole.graded:
            detail = (
                "There are no results by grade, since no landmark is followed for the master scale's horizon of "
                f"{counted(self.book.spec.grade_horizon, 'period')}. Give earlier `landmarks`."
            )
            notices.append(Notice("too_short", detail))
        if self.book.weights is not None:
            detail = (
                "Subjects were repeated by their weights, and counts are of those copies. Intervals for the count "
                "and Jeffreys' tests leave out the noise of the sampling, so they miss somewhat more often than they "
                "would on the whole book."
            )
            if whole.graded:
                detail += " The results by grade count each subject once, and their tests allow for the sampling."
            notices.append(Notice("weighted", detail))
        return notices

    def run(self, at: int, progress: Progress) -> bytes:
        tick = ticker(progress, 0, 1, "backtesting")
        try:
            part = _Part.joined((self._landmark if self._rolling else self._fold)(at, lambda *_: tick()))
        except RiskcastError as error:
            part = _Part([], Notice(error.code, error.detail))
        return _PART.dump_json(part)

    def _landmark(self, at: int, progress: Progress) -> Iterator[_Part]:
        time = float(self._times[at])
        known = [each.as_of(time) for each in self._books]
        if len(known[0].number) == 0:
            raise InputError(
                "nobody_at_risk", f"The data start after {self.book.clock.show(time)}. Give a later landmark."
            )
        yield self._evaluate(self._fit(known, progress), known, self.book, time, None)

    def _fold(self, at: int, progress: Progress) -> Iterator[_Part]:
        # A subject's spells share a fold, or the fit would see the later history of those that it predicts.
        _, first, owner = np.unique(self.book.histories.owner, return_index=True, return_inverse=True)
        rank = np.argsort(np.argsort(self.book.hashed_uniforms(self.options.seed)[first]))
        held_out = rank[owner] % self.options.folds == at
        fits = self._fit([each.of_subjects(~held_out) for each in self._books], progress)
        tested = [each.of_subjects(held_out) for each in self._books]
        for time in self._times.tolist():
            progress(0, "backtesting")
            yield self._evaluate(fits, [each.as_of(time) for each in tested], tested[0], time, at)

    def _fit(self, books: list[SurvivalData], progress: Progress) -> list[_Fit]:
        fits = [fit_without_bootstrap(each, self.options.seed, progress) for each in books[:2]]
        with _blaming_other_spec():
            return fits + [fit_without_bootstrap(each, self.options.seed, progress) for each in books[2:]]

    def _evaluate(
        self, fits: list[_Fit], known: list[SurvivalData], whole: SurvivalData, time: float, fold: int | None
    ) -> _Part:
        """Each list is in the order of `_books`. `known` is `whole` as of `time`."""
        model, baseline, *others = (
            Forecast.make(*fit, book, time, max(self._horizons)) for fit, book in zip(fits, known, strict=True)
        )
        if not (model and baseline):
            return _Part()
        ends = whole.time_to_end(model.numbers, time)
        labels = {"landmark": self.book.clock.show(time), "fold": fold}
        rule = partial(last_window_shares, known[0], time) if self._rolling else lambda *_: None

        def judge(forecast: Forecast, segment: str | None) -> _Part:
            part, members = _Part(), segments(forecast.rows, segment) if segment else {}
            for measures, groups in evaluate_trials(forecast, baseline, rule, ends, self._horizons, self.options):
                trial = Trial(**labels, **measures)  # type: ignore[arg-type]
                part.judged.append(TrialResult(trial, time, groups))
                if groups:
                    part.tallies += tally_trial(forecast, trial.horizon, ends, self._clusters, members)
            return part

        part = judge(model, self.options.segment)
        if window := GradeWindow.follow(fits[0][0], known[0], whole, time, self._weights):
            part.graded.append(window)
        for other in filter(None, others):
            part.compared = judge(other, None)
        return part

    @property
    def _rolling(self) -> bool:
        return self.book.spec.on_calendar and self.options.design == "auto"

    @cached_property
    def _books(self) -> list[SurvivalData]:
        """The model's, the baseline's, and any other spec's."""
        model, *others = (self._for_design(each) for each in (self.book, self.other) if each)
        given = model.spec.options
        options = type(given)(shock=given.shock, likelihood=given.likelihood)
        baseline = model.spec.model_copy(update={"method": "forward_intensity", "covariates": (), "options": options})
        return [model, model.with_spec(baseline), *others]

    def _for_design(self, book: SurvivalData) -> SurvivalData:
        """Held-out subjects share their future with those of the fit, so a cycle would have seen it; their trials are
        made without one."""
        if self._rolling:
            return book
        options = book.spec.options.model_copy(update={"shock": "none"})
        return book.with_spec(book.spec.model_copy(update={"options": options}))

    @cached_property
    def _clusters(self) -> Ints:
        return clusters_of(self.book)

    @cached_property
    def _weights(self) -> Floats:
        return relative_weights(self.book)

    @cached_property
    def _horizons(self) -> tuple[int, ...]:
        return backtest_horizons(self.book.spec, self.options)

    @cached_property
    def _times(self) -> Floats:
        histories = self.book.histories
        if self.options.landmarks:
            return np.unique([read_landmark(each, self.book.clock) for each in self.options.landmarks])
        grid = landmark_grid(self.book, self.book.span[1])
        grid = grid[: max(1, len(grid) - min(self._horizons))]
        if self._rolling:
            grid, most = grid[len(grid) // 3 :], _ROLLING_LANDMARKS
        else:
            at_risk = np.searchsorted(np.sort(histories.entry), grid, "right") - np.searchsorted(
                np.sort(histories.end), grid, "right"
            )
            grid, most = grid[at_risk >= _SHARE_AT_RISK * at_risk.max()], _HELD_OUT_LANDMARKS
        return grid[:: -(-len(grid) // most)]


def backtest_horizons(spec: Spec, options: BacktestOptions) -> tuple[int, ...]:
    """Refuses another spec that cannot face the same trials."""
    whose, longest = "the spec's", spec.horizon
    if other := options.compare_with:
        check_comparable(spec, other)
        if other.horizon < longest:
            whose, longest = "the other spec's", other.horizon
    horizons = options.horizons or (1, -(-longest // 4), -(-longest // 2), longest)
    if max(horizons) > longest:
        detail = f"Horizon {max(horizons)} is past {whose} horizon of {longest}. Ask for less, or lengthen it."
        raise InputError("horizon_too_long", detail)
    return tuple(sorted(set(horizons)))


@contextmanager
def _blaming_other_spec() -> Iterator[None]:
    try:
        yield
    except RiskcastError as error:
        raise InputError(error.code, f"{OTHER_SPEC}: {error.detail}") from None
