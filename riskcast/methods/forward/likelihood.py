"""The blocks' log-likelihoods, each with η = a · z, plus any calendar effect g of the landmark's date:

    − Σ exposure × exp(η)  +  Σ over outcomes of log(1 − exp(−exp(η)))      (eq. 15)

With exact times an outcome's term is η itself (eq. 8). Only the first sum is long, and one pass over the landmarks
gives it for every block. A block's *point* is its a, followed by its g if there are any.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self, cast

import numpy as np

from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import DateBins, Steps, Tile, rate
from riskcast.numerics.arrays import Floats, Ints, count_within, starts_group
from riskcast.numerics.threads import Mapper

TILES_PER_TASK = 8
_HALF = 0.5


def outcome_terms(predictor: Floats, *, exact_time: bool) -> tuple[Floats, Floats, Floats]:
    """Each outcome's log-likelihood, its slope in η, and minus its curvature."""
    if exact_time:
        return predictor, np.ones_like(predictor), np.zeros_like(predictor)
    hazard = np.exp(np.clip(predictor, -700, 6.5))
    chance = -np.expm1(-hazard)
    slope = hazard * np.exp(-hazard) / chance
    return np.log(chance), slope, slope * (slope + hazard - 1)


@dataclass(frozen=True)
class Exposure:
    """The long sum, and its derivatives. Arrays are by block first."""

    tiles: Sequence[Tile]
    steps: Steps
    each: Mapper
    bins: DateBins = field(default_factory=DateBins)
    scale: float = 1.0

    def sample(self, stride: int) -> Self:
        """An estimate from some of the tiles."""
        tiles = self.tiles[stride // 2 :: stride]
        everything, some = (sum(int(tile.landmarks.sum()) for tile in group) for group in (self.tiles, tiles))
        return replace(self, tiles=tiles, scale=everything / some)

    def gradient(self, points: Floats) -> Floats:
        """The first term is the intercept, so the first column is the sum itself."""
        by_bin, _ = self.sums(points)
        return np.hstack([by_bin.sum(axis=0).T, by_bin[: points.shape[1] - by_bin.shape[1], 0].T])

    def hessian(self, points: Floats) -> Floats:
        by_bin, products = self.sums(points, with_products=True)
        (blocks, size), terms = points.shape, by_bin.shape[1]
        hessian, effects = np.zeros((blocks, size, size)), np.arange(terms, size)
        hessian[:, :terms, :terms] = products
        hessian[:, :terms, terms:] = by_bin[: len(effects)].T
        hessian[:, terms:, :terms] = hessian[:, :terms, terms:].swapaxes(1, 2)
        hessian[:, effects, effects] = hessian[:, 0, terms:]
        return hessian

    def sums(self, points: Floats, *, with_products: bool = False) -> tuple[Floats, Floats]:
        """Of the expected counts times each term, as bins by terms by blocks; and times each pair of terms."""
        terms = len(self.tiles[0].reach)
        coefficients, effects = points[:, :terms], np.ascontiguousarray(points[:, terms:].T)

        def task(start: int) -> tuple[list[tuple[Ints, Floats]], Floats | float]:
            found, products = [], cast(Floats | float, 0.0)
            for tile in self.tiles[start : start + TILES_PER_TASK]:
                bins = self.bins.of(tile.dates)
                counts = tile.expected(coefficients, self.steps, effects[bins] if len(effects) else None)
                by_place, firsts = tile.design.transpose(1, 2, 0) @ counts.swapaxes(0, 1), starts_group(bins)
                found.append((bins[firsts], np.add.reduceat(by_place, firsts.nonzero()[0])))
                if with_products:
                    products = products + _products(tile.rows, counts.reshape(-1, len(points)))
            return found, products

        by_bin, products = np.zeros((self.bins.count, terms, len(points))), np.zeros((len(points), terms, terms))
        for found, own in self.each(task, range(0, len(self.tiles), TILES_PER_TASK)):
            products += own
            for bins, sums in found:
                by_bin[bins] += sums
        return self.scale * by_bin, self.scale * products


@dataclass(frozen=True)
class BlockOutcomes:
    """One block's short sum."""

    design: Floats
    """Terms by the landmarks whose subject had the cause during the block."""
    weights: Floats
    dates: Ints
    survivor: Floats | None = None
    """The terms of half a survivor."""
    padded: bool = False

    @classmethod
    def of(cls, panel: Panel, basis: Basis, steps: Steps, block: int) -> Self:
        cases, start = np.flatnonzero(panel.cause == steps.cause[block]), steps.start[block]
        counts = np.clip(panel.landmarks[cases] - start, 0, steps.length[block])
        subject = np.repeat(cases, counts)
        back = start + count_within(counts)
        values = panel.values.take(panel.last_landmark[subject] - back, axis=1)
        weights = np.ones(len(subject)) if panel.weights is None else panel.weights[subject]
        return cls(basis.design(values), weights / steps.weight_unit[block], panel.last_date[subject] - back)

    def padding(self, exposed: Floats) -> Self:
        """With no outcome, or no survivor, the intercept would be infinite; half of one is added at the mean.

        `exposed` is the sum of exposure × terms.
        """
        own = self
        if exposed[0] == 0:
            exposed = self.design.mean(axis=1) if self.design.size else np.eye(len(exposed))[0]
            own = replace(own, survivor=exposed, padded=True)
        if self.design.size == 0:
            own = replace(
                own,
                design=(exposed / exposed[0])[:, None],
                weights=np.array([_HALF]),
                dates=np.zeros(1, np.int64),
                padded=True,
            )
        return own

    def value_and_gradient(self, point: Floats, bins: DateBins, *, exact_time: bool) -> tuple[float, Floats]:
        values, slope, _ = outcome_terms(self.predictor(point, bins), exact_time=exact_time)
        surviving, slope = self._surviving(point[: len(self.design)]), self.weights * slope
        by_bin = np.bincount(bins.of(self.dates), slope, bins.count)
        gradient: Floats = np.append(self.design @ slope - surviving, by_bin[: len(point) - len(self.design)])
        return float(self.weights @ values - surviving[0]), gradient

    def information(self, point: Floats, bins: DateBins, *, exact_time: bool) -> Floats:
        _, _, curvature = outcome_terms(self.predictor(point, bins), exact_time=exact_time)
        weighted, terms = self.design * (self.weights * curvature), len(self.design)
        total = np.zeros((len(point), len(point)))
        total[:terms, :terms] = weighted @ self.design.T
        if self.survivor is not None:
            total[:terms, :terms] += np.outer(self._surviving(point[:terms]), self.survivor)
        if len(point) > terms:
            own = bins.of(self.dates)
            total[:terms, terms:] = [np.bincount(own, each, bins.count) for each in weighted]
            total[terms:, :terms] = total[:terms, terms:].T
            total[terms:, terms:] = np.diag(total[0, terms:])
        return total

    def predictor(self, point: Floats, bins: DateBins) -> Floats:
        """Each outcome's η."""
        coefficients, effects = point[: len(self.design)], point[len(self.design) :]
        return np.asarray(coefficients @ self.design + (effects[bins.of(self.dates)] if len(effects) else 0))

    def _surviving(self, coefficients: Floats) -> Floats:
        if self.survivor is None:
            return np.zeros(len(coefficients))
        return _HALF * rate(np.array([coefficients @ self.survivor])) * self.survivor


@dataclass(frozen=True)
class Likelihoods:
    """Of several blocks, each with the prior."""

    exposure: Exposure
    outcomes: Sequence[BlockOutcomes]
    precision: Floats
    """Of the prior, by block."""
    exact_time: bool

    def take(self, blocks: Ints) -> Self:
        exposure = replace(self.exposure, steps=self.exposure.steps.take(blocks))
        return replace(
            self, exposure=exposure, outcomes=[self.outcomes[at] for at in blocks], precision=self.precision[blocks]
        )

    def flat_start(self, exposed: Floats) -> Floats:
        """The crude rates, and no effects."""
        counts = np.array([own.weights.sum() for own in self.outcomes])
        periods = np.where(exposed[:, 0] > 0, exposed[:, 0], _HALF) + (0 if self.exact_time else counts / 2)
        return np.pad(np.log(counts / periods)[:, None], ((0, 0), (0, exposed.shape[1] - 1)))

    def value_and_gradient(self, points: Floats) -> tuple[Floats, Floats]:
        pairs, bins = zip(self.outcomes, points, strict=True), self.exposure.bins
        values, slopes = zip(
            *(own.value_and_gradient(at, bins, exact_time=self.exact_time) for own, at in pairs), strict=True
        )
        expected, pull = self.exposure.gradient(points), np.matvec(self.precision, points)
        return np.array(values) - expected[:, 0] - np.vecdot(pull, points) / 2, np.array(slopes) - expected - pull

    def information(self, points: Floats) -> Floats:
        """Minus the Hessians."""
        pairs, bins = zip(self.outcomes, points, strict=True), self.exposure.bins
        of_outcomes = np.array([own.information(at, bins, exact_time=self.exact_time) for own, at in pairs])
        return np.asarray(self.precision + of_outcomes + self.exposure.hessian(points))


def _products(rows: Floats, counts: Floats) -> Floats:
    """By block: the sum over the rows of the count times each pair of terms."""
    terms, blocks = rows.shape[1], counts.shape[1]
    # `@` would keep the interpreter's lock, since its result is small.
    if 2 * blocks < terms:
        return np.array([np.dot(rows.T * own, rows) for own in counts.T])
    return np.asarray(np.dot(_pairs(rows.T.copy()), counts).T[:, _pair_places(terms)])


@cache
def _pair_places(terms: int) -> Ints:
    places, (first, second) = np.empty((terms, terms), dtype=np.int64), np.triu_indices(terms)
    places[first, second] = places[second, first] = np.arange(len(first))
    return places


def _pairs(rows: Floats) -> Floats:
    """The products of each term with itself and those after it."""
    terms = len(rows)
    products, done = np.empty((terms * (terms + 1) // 2, rows.shape[1])), 0
    for at, term in enumerate(rows):
        np.multiply(term, rows[at:], out=products[done : (done := done + terms - at)])
    return products
