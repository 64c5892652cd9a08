"""The common shock, measured from how far the spec's own forecasts would have missed in the past."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, RiskcastError
from riskcast.methods.interface import FittedMethod
from riskcast.methods.registry import METHODS
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.numerics.progress import Progress, ticker
from riskcast.numerics.threads import thread_map
from riskcast.prediction.portfolio.shock import CommonShock
from riskcast.prediction.portfolio.totals import Total, totals
from riskcast.spec import Spec
from riskcast.validation.metrics import IpcwOutcomes
from riskcast.validation.replay import Forecast, fit_without_bootstrap, landmark_grid

MOST_FITS, FEWEST_LANDMARKS = 6, 6
_ROWS_PER_THREAD, _MOST_THREADS = 50_000, 4
_SCALES = np.append(0, np.geomspace(0.05, 2, 24))
# No shock has 2 chances in 5. The rest leans large, since a persistent factor shows little of its range in a few years.
_PRIOR = np.append(0.4, 0.6 * _SCALES[1:] ** 0.5 / (_SCALES[1:] ** 0.5).sum())


@dataclass(frozen=True)
class _Past:
    """A forecast at an earlier landmark."""

    numbers: Ints
    totals: list[Total]
    sampling_variance: Floats


def wants_shock(spec: Spec) -> bool:
    return spec.on_calendar and spec.options.shock == "auto"


class Calibrator:
    """Remembers its fits and forecasts, since those of one date serve the next."""

    def __init__(self, book: SurvivalData, seed: int) -> None:
        self.book, self._seed = book, seed
        self._fits: dict[float, FittedMethod[Any] | None] = {}
        self._forecasts: dict[tuple[float, float], _Past | None] = {}
        self._failures: dict[float, str] = {}

    def shock(self, known: SurvivalData, time: float, progress: Progress) -> tuple[CommonShock | None, list[Notice]]:
        """From `known`, which is the book as of `time`."""
        if not wants_shock(known.spec):
            return None, []
        grid = landmark_grid(known, time).tolist()
        spacing = _power_of_two((len(grid) - 1) / METHODS[known.spec.method].MOST_LANDMARKS)
        errors, whole_windows = self._errors(known, grid, spacing, ticker(progress, 0, 1, "calibrating"))
        measured = errors[: np.cumprod(whole_windows >= FEWEST_LANDMARKS).sum()]
        if not measured:
            failure = next(
                (f" Of the earlier fits: {self._failures[at]}" for at in grid[::-1] if at in self._failures), ""
            )
            detail = (
                f"The history gives {len(errors[0])} out-of-time errors, and a common shock needs {FEWEST_LANDMARKS}. "
                f"Portfolio intervals will take subjects as independent.{failure}"
            )
            return None, [Notice("no_shock", detail)]
        weights = (scale_weights(np.array(each), at / spacing) for at, each in enumerate(measured, 1))
        shock = CommonShock(
            tuple(_SCALES.tolist()), tuple(tuple(each.tolist()) for each in weights), tuple(map(len, measured))
        )
        return shock, []

    def _errors(
        self, known: SurvivalData, grid: list[float], spacing: int, tick: Callable[[], None]
    ) -> tuple[list[list[tuple[float, float]]], Floats]:
        """By horizon: the errors in order of time, and how many are of whole windows."""
        stride = _power_of_two((len(grid) - 1) / MOST_FITS)
        errors: list[list[tuple[float, float]]] = [[] for _ in range(known.spec.horizon)]
        whole_windows, reported = np.zeros(len(errors)), _reported(known, grid)
        dates = {at: (grid[at // stride * stride], grid[at]) for at in range(stride, len(grid) - 1, spacing)}
        self._replay([pair for pair in dates.values() if pair not in self._forecasts], tick)
        for at, pair in dates.items():
            if past := self._forecasts[pair]:
                ends, latest = known.time_to_end(past.numbers, grid[at]), []
                for step, total in enumerate(past.totals[: len(grid) - 1 - at]):
                    if not (outcomes := IpcwOutcomes.within(step + 1, *ends)):
                        break
                    if not reported[at + step + 1]:
                        continue
                    latest = [_error(total, outcomes.observed, past.sampling_variance[step])]
                    errors[step] += latest
                    whole_windows[step] += 1
                else:
                    # A window that is still open counts as far as it has got, since it has the latest news.
                    for later in errors[len(grid) - 1 - at : len(past.totals)]:
                        later += latest
        return errors, whole_windows

    def _replay(self, dates: list[tuple[float, float]], tick: Callable[[], None]) -> None:
        """Each pair is the date of a fit and that of a forecast from it."""
        for time in sorted({fitted_at for fitted_at, _ in dates} - self._fits.keys()):
            self._fits[time] = None
            with self._noting_failure(time):
                self._fits[time] = fit_without_bootstrap(self._as_of(time), self._seed, lambda *_: tick())
        with thread_map(min(1 + len(self.book.histories.rows.time) // _ROWS_PER_THREAD, _MOST_THREADS)) as each:
            for pair, past in zip(dates, each(lambda pair: self._forecast(*pair), dates), strict=True):
                self._forecasts[pair] = past
                tick()

    def _forecast(self, fitted_at: float, time: float) -> _Past | None:
        if fitted := self._fits[fitted_at]:
            # A fit says nothing of horizons longer than its own history.
            reach = min(self.book.spec.horizon, fitted.pipeline.longest_history)
            with self._noting_failure(time):
                if forecast := Forecast.make(fitted, self._as_of(time), time, reach):
                    counts = list(totals(forecast.holdings, forecast.holdings.counted))
                    return _Past(forecast.numbers, counts, forecast.sampling_variance())
        return None

    @contextmanager
    def _noting_failure(self, time: float) -> Iterator[None]:
        try:
            yield
        except RiskcastError as error:
            self._failures[time] = error.detail

    def _as_of(self, time: float) -> SurvivalData:
        return self.book.as_of(time).sample(METHODS[self.book.spec.method].MOST_CALIBRATED, self._seed)


def scale_weights(measured: Floats, overlap: float) -> Floats:
    """The chance of each scale, if an error's variance is its own plus the scale's square.

    Errors that overlap in time, or that move together, count as fewer.
    """
    errors, variances = measured.T
    total = variances[:, None] + _SCALES**2
    log_likelihood = -(np.log(total) + errors[:, None] ** 2 / total).sum(axis=0) / 2
    standard = errors / np.sqrt(total[:, log_likelihood.argmax()])
    lags = range(1, min(len(errors) // 2, 12 + int(overlap)))
    correlations = np.array([standard[lag:] @ standard[:-lag] for lag in lags]) / max(standard @ standard, 1e-300)
    alike = max(overlap, 1 + 2 * correlations @ correlations)
    weights = _PRIOR * np.exp((log_likelihood - log_likelihood.max()) / alike)
    return np.asarray((weights / weights.sum()).round(9))


def _reported(book: SurvivalData, grid: list[float]) -> Flags:
    """By landmark: whether the period up to it could show an outcome. On a tape, one with no report cannot."""
    if book.spec.data.end_time:
        return np.ones(len(grid), dtype=bool)
    times = np.unique(book.histories.rows.time)
    period = (
        np.ceil(book.clock.align(book.clock.periods(np.full(len(times), grid[0]), times))) + book.spec.data.status_lead
    )
    return np.isin(np.arange(len(grid)), period)


def _error(total: Total, observed: float, sampling_variance: float) -> tuple[float, float]:
    """The shift that would have made the forecast right, and its variance from chance and the parameters."""
    shift = total.shift_to((observed + 0.5) * total.expected / (total.expected + 0.5))
    return shift, min(float(total.cumulants(0)[1] + sampling_variance) / total.slope**2, 1e12) + total.shift_variance


def _power_of_two(least: float) -> int:
    return 1 << max(0, int(np.ceil(np.log2(max(least, 1)))))
