"""How the series move when no scenario says: each returns to its long-run mean as an autoregression of order two."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.survival_data import SurvivalData
from riskcast.methods.cycle.paths import PATHS, normal_scores
from riskcast.numerics.arrays import Floats, matrix_function
from riskcast.spec.covariates import Covariate
from riskcast.terms.number import NumberTerm
from riskcast.terms.series import by_key_and_time, long_run_means, on_scale
from riskcast.terms.values import transformed

# A table's rows from before the book show how its series move, as well as any others do.
_EARLIER_PERIODS, _MOST_PERIODS = 120, 3000
_MOST_PERSISTENT = 0.999
# Past the causes', so that the series' luck is their own.
FIRST_STREAM = 32


@dataclass(frozen=True)
class Dynamics:
    """Its fields are part of the stored format. They are of the transformed values, before any window or lag."""

    coefficients: tuple[tuple[float, float], ...]
    """By series: on its last distance from its mean, and on the one before."""
    root: tuple[tuple[float, ...], ...]
    """Of the covariance of a period's surprises. For regional series, those that the regions share."""

    @classmethod
    def learn(cls, terms: Sequence[NumberTerm], book: SurvivalData, calendar: Calendar) -> Self:
        dates = np.arange(max(-_EARLIER_PERIODS, calendar.last - _MOST_PERIODS), calendar.last + 1)
        pasts = [_mean_distance(term, book, calendar.times(book.clock, dates)) for term in terms]
        coefficients = [_burg(each[~np.isnan(each)]) for each in pasts]
        surprises = np.array([x[2:] - a * x[1:-1] - b * x[:-2] for x, (a, b) in zip(pasts, coefficients, strict=True)])
        # Three numbers were estimated from each series.
        scaled = np.nan_to_num(surprises) / np.sqrt(np.maximum((~np.isnan(surprises)).sum(axis=1) - 3, 1))[:, None]
        root = matrix_function(scaled @ scaled.T, np.sqrt)
        return cls(tuple(coefficients), tuple(map(tuple, root.tolist())))

    def forecast(self, series: int, distances: Floats, periods: int) -> Floats:
        """The distances from the mean that are expected after these, whose last axis is of periods."""
        (first, second), found = self.coefficients[series], np.empty((periods, *distances.shape[:-1]))
        last = np.nan_to_num(distances[..., -1])
        before = np.where(np.isnan(distances[..., -2]), last, distances[..., -2])
        for period in range(periods):
            found[period] = following = first * last + second * before
            last, before = following, last
        return np.moveaxis(found, 0, -1)

    def noise(self, periods: int) -> Floats:
        """What the forecasts will have missed: series by paths by periods."""
        (first, second), root = np.array(self.coefficients).T[..., None], np.array(self.root)
        found = np.zeros((periods + 2, len(root), PATHS))
        for period in range(periods):
            scores = np.array([normal_scores(FIRST_STREAM + at, period, 0) for at in range(len(root))])
            found[period + 2] = first * found[period + 1] + second * found[period] + root @ scores
        return np.moveaxis(found[2:], 0, -1)


def by_step(values: Floats, covariate: Covariate, steps: int) -> Floats:
    """With the covariate's lag and window. The last axis of `values` is of periods, and ends with the last step's."""
    if covariate.lag:
        values = values[..., : -covariate.lag]
    now, window = values[..., -steps:], covariate.window
    if window is None:
        return now
    windows = np.lib.stride_tricks.sliding_window_view(values[..., 1 - steps - window :], window, axis=-1)
    known = ~np.isnan(windows)
    level = np.sum(windows, axis=-1, where=known) / np.maximum(known.sum(axis=-1), 1)
    return np.asarray(now - level if covariate.summary == "trend" else np.where(np.isnan(now), np.nan, level))


def _mean_distance(term: NumberTerm, book: SurvivalData, times: Floats) -> Floats:
    """From the long-run mean, averaged over the regions."""
    covariate, join = term.covariate, book.spec.series_of(term.covariate.column)
    assert join
    series = book.histories.rows.series[join.dataset]
    values = by_key_and_time(series, transformed(series.column(covariate.column or ""), covariate), times)
    distances = values - on_scale(long_run_means(term, series, np.arange(len(values))), covariate)[:, None]
    known = (~np.isnan(distances)).sum(axis=0)
    return np.asarray(np.nansum(distances, axis=0) / np.where(known, known, np.nan))


def _burg(values: Floats) -> tuple[float, float]:
    """Burg's estimate is always stationary, and keeps the series' variance."""
    forward, backward, partial = values, values, []
    for _ in range(2):
        forward, backward = forward[1:], backward[:-1]
        ratio = 2 * forward @ backward / (forward @ forward + backward @ backward + 1e-300)
        partial.append(found := float(np.clip(ratio, -_MOST_PERSISTENT, _MOST_PERSISTENT)))
        forward, backward = forward - found * backward, backward - found * forward
    return partial[0] * (1 - partial[1]), partial[1]
