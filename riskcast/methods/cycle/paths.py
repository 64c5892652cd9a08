"""Futures of one cause's cycle. They are the same on every run, and every step meets the same future."""

from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
from scipy.special import ndtri

from riskcast.methods.cycle.filtering import (
    JUMP_SD,
    LARGE_SPIKE_MEAN,
    LARGE_SPIKE_SD,
    LASTING_COVARIANCE,
    SETTINGS,
    State,
)
from riskcast.numerics.arrays import Floats, Ints

PATHS = 2048
LONG_RUN = 1000
"""In periods: by then the present is forgotten."""
# A cycle is forecast to have outliers as far as it moves: one that was still but for an outlier stays still.
_OUTLIER_CHANCE, _MOVING_SD = 0.015, 0.25
# The settings make a mixture with long tails, so its SD alone would give too narrow an interval.
_TAIL_LEVELS = np.array([0.95, 0.99])
# From the median, on the log scale. It keeps the mean finite, and stops a few paths from setting it.
FARTHEST = 2.5


@dataclass(frozen=True)
class CausePaths:
    cause: int
    weights: Floats
    """By setting."""
    final: State
    outcomes: Floats
    """By series, like the next: how many were seen."""
    long_run: Floats
    """The log of the multiplier's mean over the history."""

    def current(self, state: State, series: Ints, delay: int, leads: Ints) -> tuple[Floats, Floats]:
        """The log multipliers as steps by paths, and the standard error of their centre by step.

        `series` and `leads` are by step. A lead of 0 is the period that starts `delay` periods after the state's date.
        """
        paths, error = self._draw(state, series, delay, leads)
        # A lognormal's mean grows with its spread, but far ahead the best guess is the history's own mean.
        faded = (1 - SETTINGS.persistence ** (delay + leads[:, None] + 1)) ** 2
        return paths - faded[:, self._setting] * self._excess[series, None], error

    def through_the_cycle(self, series: Ints, leads: Ints) -> tuple[Floats, Floats]:
        """As `current`, from a date at which nothing is known of the cycle."""
        paths, _ = self._draw(self.final, series, LONG_RUN, leads)
        paths += self.long_run[series, None] - np.log(np.exp(paths).mean(axis=1, keepdims=True))
        return paths, np.sqrt(self._beyond_sampling(self.final.covariance[0, 0, series], series) @ self.weights)

    def _draw(self, state: State, series: Ints, delay: int, leads: Ints) -> tuple[Floats, Floats]:
        transition = SETTINGS.transition(delay)
        mean = np.einsum("nij,jsn->isn", transition, state.mean[:, series])
        covariance = transition @ (state.covariance[:, :, series].transpose(2, 3, 0, 1) - LASTING_COVARIANCE)
        covariance = covariance @ transition.swapaxes(1, 2) + LASTING_COVARIANCE
        loadings = _loadings()[leads]
        centre = np.einsum("sni,isn->sn", loadings, mean)
        variance = self._beyond_sampling(np.einsum("sni,snij,snj->sn", loadings, covariance, loadings), series)
        known = centre[:, self._setting] + np.sqrt(variance)[:, self._setting] * normal_scores(self.cause, 0, 0)
        paths = known + self._future(int(leads.max()) + 1)[leads]
        middle = np.median(paths, axis=1, keepdims=True)
        tails = np.quantile(np.abs(known - known.mean(axis=1, keepdims=True)), _TAIL_LEVELS, axis=1)
        error = (tails.T / ndtri((1 + _TAIL_LEVELS) / 2)).max(axis=1)
        return paths.clip(middle - FARTHEST, middle + FARTHEST), np.maximum(error, known.std(axis=1))

    def _beyond_sampling(self, variance: Floats, series: Ints) -> Floats:
        """The error of a rate that never moves is in the parameters' covariance already."""
        return np.asarray(np.maximum(variance - 1 / (self.outcomes[series, None] + 0.5), 0))

    def _future(self, periods: int) -> Floats:
        """What is yet to happen, as periods by paths. It is the same from every date, so the longest is kept."""
        if len(kept := self._longest[0]) >= periods:
            return kept[:periods]
        persistence, momentum, level_sd, spike_sd = (each[self._setting] for each in SETTINGS[:4])
        threshold = ndtri(1 - _OUTLIER_CHANCE * np.minimum(level_sd / (1 - momentum) / _MOVING_SD, 1) ** 2)
        level, change, future = np.zeros(PATHS), np.zeros(PATHS), np.empty((periods, PATHS))
        for period in range(periods):
            step, spike, luck, size = (normal_scores(self.cause, period + 1, use) for use in range(4))
            change = momentum * change + level_sd * step
            level = persistence * level + change + (luck < -threshold) * JUMP_SD * size
            future[period] = level + spike_sd * spike + (luck > threshold) * (LARGE_SPIKE_MEAN + LARGE_SPIKE_SD * size)
        self._longest[0] = future
        return future

    @cached_property
    def _longest(self) -> list[Floats]:
        return [np.empty((0, PATHS))]

    @cached_property
    def _setting(self) -> Ints:
        """By path."""
        return np.searchsorted(self.weights.cumsum(), (np.arange(PATHS) + 0.5) / PATHS)

    @cached_property
    def _excess(self) -> Floats:
        """By series: how far the log of the moving paths' mean would end above the history's."""
        series = np.arange(len(self.outcomes))
        far = self._draw(self.final, series, LONG_RUN, 0 * series)[0][:, SETTINGS.level_sd[self._setting] > 0]
        return np.log(np.exp(far).mean(axis=1)) - self.long_run if far.size else 0 * self.long_run


@cache
def _loadings() -> Floats:
    """Leads by settings by the state's three parts: what each adds to the log multiplier."""
    loadings, state = [], np.eye(3)[..., None] * np.ones(len(SETTINGS.prior))
    for _ in range(LONG_RUN):
        state = SETTINGS.advance(state)
        loadings.append((state[0] + state[1]).T)
    return np.array(loadings)


@lru_cache(maxsize=1024)
def normal_scores(stream: int, period: int, use: int) -> Floats:
    """Evenly spaced normal scores, shuffled for each purpose by a hash that no library's upgrade can change."""
    keys = np.arange(PATHS, dtype=np.uint64) + np.uint64(PATHS * (use + 4 * (period + LONG_RUN * stream)))
    for shift, factor in ((0, 0x9E3779B97F4A7C15), (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ (keys >> np.uint64(shift)) if shift else keys) * np.uint64(factor)
    return _SCORES[keys.argsort()]


_SCORES: Floats = ndtri((np.arange(PATHS) + 0.5) / PATHS)
