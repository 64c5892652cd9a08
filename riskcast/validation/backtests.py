"""Backtests: rolling through a calendar, or on held-out subjects. Each landmark, or each fold, is a part."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from riskcast.data.selection import read_landmark
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, RiskcastError, counted
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats
from riskcast.numerics.fan_out import Executor, FanOut
from riskcast.numerics.progress import Progress, ticker
from riskcast.spec import Spec
from riskcast.spec.requests import BacktestOptions
from riskcast.validation.last_window import last_window_shares
from riskcast.validation.replay import Forecast, fit_without_bootstrap, landmark_grid
from riskcast.validation.summary import Backtest, summarise
from riskcast.validation.trials import Trial, TrialResult, evaluate_trials

_ROLLING_LANDMARKS, _HELD_OUT_LANDMARKS = 24, 8
# A default landmark on held-out subjects has at least this share of the largest number at risk.
_SHARE_AT_RISK = 0.2


@dataclass(frozen=True)
class _Part:
    judged: list[TrialResult]
    """Under the name that parts stored in a job's table have."""
    failure: Notice | None = None


_PART = TypeAdapter(_Part)


@dataclass(frozen=True)
class Backtester:
    book: SurvivalData
    options: BacktestOptions

    def report(self, executor: Executor, progress: Progress) -> Backtest:
        count = len(self._times) if self._rolling else self.options.folds
        parts = [_PART.validate_json(each) for each in executor(FanOut(count, self.run, b""), progress)]
        results = [each for part in parts for each in part.judged]
        failures = [part.failure for part in parts if part.failure]
        if failures and not results:
            raise InputError(failures[-1].code, f"No part of the backtest could be made. {failures[-1].detail}")
        known = {each: [at for at in results if at.trial.horizon == each and at.groups] for each in self._horizons}
        summaries = [summarise(each, self.options.level, self.book.clock) for each in known.values() if each]
        if not summaries:
            detail = "No landmark is followed for a whole horizon. Give earlier `landmarks` or shorter `horizons`."
            raise InputError("too_short", detail)
        notices = []
        if failures:
            left_out = counted(len(failures), "landmark" if self._rolling else "fold")
            notices.append(Notice("skipped", f"Left out {left_out}. For the first: {failures[0].detail}"))
        tried = len({each.time for each in results}) + len(failures) * self._rolling
        if self.options.landmarks and tried < len(self._times):
            notices.append(Notice("skipped", f"Nobody is at risk at {counted(len(self._times) - tried, 'landmark')}."))
        if unknown := [horizon for horizon, each in known.items() if not each]:
            notices.append(Notice("too_short", f"No landmark is followed for {min(unknown)} periods."))
        if self.book.weights is not None:
            detail = (
                "Subjects were repeated by their weights, and counts are of those copies. Intervals and tests leave "
                "out the noise of the sampling, so they miss somewhat more often than they would on the whole book."
            )
            notices.append(Notice("weighted", detail))
        design: Any = "rolling" if self._rolling else "held_out"
        return Backtest(design, self.options.level, summaries, [each.trial for each in results], notices)

    def run(self, at: int, progress: Progress) -> bytes:
        tick = ticker(progress, 0, 1, "backtesting")
        try:
            part = _Part(list((self._landmark if self._rolling else self._fold)(at, lambda *_: tick())))
        except RiskcastError as error:
            part = _Part([], Notice(error.code, error.detail))
        return _PART.dump_json(part)

    def _landmark(self, at: int, progress: Progress) -> Iterator[TrialResult]:
        time = float(self._times[at])
        known = [each.as_of(time) for each in self._books]
        if len(known[0].number) == 0:
            raise InputError(
                "nobody_at_risk", f"The data start after {self.book.clock.show(time)}. Give a later landmark."
            )
        fits = [fit_without_bootstrap(each, self.options.seed, progress) for each in known]
        return self._evaluate(fits, known, self.book, time, None)

    def _fold(self, at: int, progress: Progress) -> Iterator[TrialResult]:
        held_out = np.argsort(np.argsort(self.book.hashed_uniforms(self.options.seed))) % self.options.folds == at
        fits = [fit_without_bootstrap(each.of_subjects(~held_out), self.options.seed, progress) for each in self._books]
        tested = [each.of_subjects(held_out) for each in self._books]
        for time in self._times.tolist():
            progress(0, "backtesting")
            yield from self._evaluate(fits, [each.as_of(time) for each in tested], tested[0], time, at)

    def _evaluate(
        self,
        fits: list[tuple[FittedMethod[Any], DataSummary]],
        known: list[SurvivalData],
        whole: SurvivalData,
        time: float,
        fold: int | None,
    ) -> Iterator[TrialResult]:
        """Each list is the model's and then the baseline's. `known` is `whole` as of `time`."""
        model, baseline = (
            Forecast.make(*fit, book, time, max(self._horizons)) for fit, book in zip(fits, known, strict=True)
        )
        if model and baseline:
            ends = whole.time_to_end(model.numbers, time)
            labels = {"landmark": self.book.clock.show(time), "fold": fold}
            rule = partial(last_window_shares, known[0], time) if self._rolling else lambda *_: None
            for measures, groups in evaluate_trials(model, baseline, rule, ends, self._horizons, self.options):
                yield TrialResult(Trial(**labels, **measures), time, groups)  # type: ignore[arg-type]

    @property
    def _rolling(self) -> bool:
        return self.book.spec.on_calendar and self.options.design == "auto"

    @cached_property
    def _books(self) -> list[SurvivalData]:
        """The model's and the baseline's. Held-out subjects share their future with those of the fit, so a cycle
        would have seen it; their trials are made without one."""
        spec, shock = self.book.spec, self.book.spec.options.shock if self._rolling else "none"
        options = type(spec.options)(shock=shock, likelihood=spec.options.likelihood)
        return [
            self.book.with_spec(spec.model_copy(update={"options": spec.options.model_copy(update={"shock": shock})})),
            self.book.with_spec(
                spec.model_copy(update={"method": "forward_intensity", "covariates": (), "options": options})
            ),
        ]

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
    horizons = options.horizons or (1, -(-spec.horizon // 4), -(-spec.horizon // 2), spec.horizon)
    if max(horizons) > spec.horizon:
        detail = f"Horizon {max(horizons)} is past the spec's horizon of {spec.horizon}. Ask for less, or lengthen it."
        raise InputError("horizon_too_long", detail)
    return tuple(sorted(set(horizons)))
