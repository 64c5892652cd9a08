"""The features and loadings of a smooth model. The fields of these classes are part of the stored format."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from riskcast.numerics.arrays import Floats, Ints

# In standard deviations: far enough that every probability has saturated.
_FARTHEST = 1e6


@dataclass(frozen=True)
class CurveBasis:
    """Functions of one term that are straight between the knots and flat beyond them, so no outlier can pull them."""

    term: int
    knots: tuple[float, ...]
    table: tuple[tuple[float, ...], ...]
    """Functions by knots: the term itself, its rank, and then ever quicker waves in its rank."""

    def fill(self, values: Floats, out: Floats) -> None:
        knots, table, slopes = self._arrays
        inside = np.minimum(np.maximum(values[self.term], knots[0]), knots[-1])
        piece = np.searchsorted(knots[1:-1], inside, side="right")
        np.multiply(slopes.take(piece, axis=1), inside - knots.take(piece), out=out, casting="same_kind")
        out += table.take(piece, axis=1)

    @cached_property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        knots, table = np.array(self.knots), np.array(self.table)
        return knots, table, np.diff(table) / np.diff(knots)


@dataclass(frozen=True)
class Timer:
    """A term that moves on by itself with each step: the age, or the time left to maturity."""

    term: int
    direction: int
    knots: tuple[float, ...]
    centres: tuple[float, ...]
    """Of the loadings: a line from the first knot to the last, and a ramp between each pair."""

    def loadings(self, values: Floats, steps: Ints | int) -> Floats:
        starts, widths, centres = self._arrays
        return np.asarray(((values[self.term] + self.direction * steps - starts) / widths).clip(0, 1) - centres)

    @cached_property
    def _arrays(self) -> Floats:
        starts = [self.knots[0], *self.knots[:-1]]
        widths = [self.knots[-1] - self.knots[0], *np.diff(self.knots)]
        return np.array([starts, widths, self.centres])[..., None]


@dataclass(frozen=True)
class SmoothDesign:
    """The features are, in order: 1; each term; the reference level of each shrunk category; the curves; the products.
    The loadings are 1; a ramp between each pair of step knots; and the timers'."""

    mean: tuple[float, ...]
    """By term, like the next."""
    scale: tuple[float, ...]
    categories: tuple[tuple[int, int], ...]
    """Where the terms of each shrunk category's levels start and stop."""
    curves: tuple[CurveBasis, ...]
    products: tuple[tuple[int, int], ...]
    """Of two earlier features."""
    step_knots: tuple[int, ...]
    timers: tuple[Timer, ...]

    @cached_property
    def feature_count(self) -> int:
        own = 1 + len(self.mean) + len(self.categories) + len(self.products)
        return own + sum(len(curve.table) for curve in self.curves)

    @cached_property
    def loading_count(self) -> int:
        return len(self.step_knots) + sum(len(timer.knots) for timer in self.timers)

    def features(self, values: Floats, dtype: DTypeLike = np.float64) -> Floats:
        """Features by landmarks, from terms by landmarks."""
        (mean, scale), done = self._standardisation, 1 + len(self.mean)
        features: Floats = np.empty((self.feature_count, values.shape[1]), dtype)
        features[0], features[1:done] = 1, ((values - mean) / scale).clip(-_FARTHEST, _FARTHEST)
        for start, stop in self.categories:
            features[done] = -features[1 + start : 1 + stop].sum(axis=0)
            done += 1
        for curve in self.curves:
            curve.fill(values, features[done : done + len(curve.table)])
            done += len(curve.table)
        first, second = self._factors
        np.multiply(features[first], features[second], out=features[done:])
        return features

    def loadings(self, values: Floats, steps: Ints | int, dtype: DTypeLike = np.float64) -> Floats:
        """Loadings by landmarks, each at its own step or all at one."""
        knots, done = self._step_knots, len(self.step_knots)
        loadings: Floats = np.empty((self.loading_count, values.shape[1]), dtype)
        loadings[0], loadings[1:done] = 1, ((steps - knots[:-1]) / (knots[1:] - knots[:-1])).clip(0, 1)
        for timer in self.timers:
            loadings[done : done + len(timer.knots)] = timer.loadings(values, steps)
            done += len(timer.knots)
        return loadings

    def knots(self) -> dict[int, tuple[float, ...]]:
        """By the place of each term that has a curve or is a timer."""
        return {each.term: each.knots for each in self.curves} | {each.term: each.knots for each in self.timers}

    def nearest_knot(self, steps: Ints) -> Ints:
        """Steps with the same nearest knot share their calendar effects."""
        knots = np.array(self.step_knots)
        return np.searchsorted((knots[:-1] + knots[1:]) / 2, steps)

    @cached_property
    def _standardisation(self) -> Floats:
        return np.array([self.mean, self.scale])[..., None]

    @cached_property
    def _factors(self) -> Ints:
        return np.array(self.products, dtype=np.int64).reshape(-1, 2).T

    @cached_property
    def _step_knots(self) -> Floats:
        return np.array(self.step_knots, dtype=np.float64)[:, None]
