"""The blocks' log-likelihoods, each with η = a · z:

    − Σ exposure × exp(η)  +  Σ over outcomes of log(1 − exp(−exp(η)))      (eq. 15)

With exact times an outcome's term is η itself (eq. 8). Only the first sum is long, and one pass over the landmarks
gives it for every block.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import Steps, Tile, rate
from riskcast.numerics.arrays import Floats, Ints, count_within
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
    scale: float = 1.0

    def sample(self, stride: int) -> Self:
        """An estimate from some of the tiles."""
        tiles = self.tiles[stride // 2 :: stride]
        everything, some = (sum(int(tile.landmarks.sum()) for tile in group) for group in (self.tiles, tiles))
        return replace(self, tiles=tiles, scale=everything / some)

    def gradient(self, coefficients: Floats) -> Floats:
        """The first term is the intercept, so the first column is the sum itself."""
        # `@` would keep the interpreter's lock, since its result is small.
        return self._total(coefficients, lambda rows, counts: np.dot(rows.T, counts)).T

    def hessian(self, coefficients: Floats) -> Floats:
        blocks, terms = coefficients.shape
        if 2 * blocks < terms:
            return self._total(
                coefficients, lambda rows, counts: np.array([np.dot(rows.T * w, rows) for w in counts.T])
            )
        hessian, (first, second) = np.empty((blocks, terms, terms)), np.triu_indices(terms)
        hessian[:, first, second] = self._total(
            coefficients, lambda rows, counts: np.dot(_pairs(rows.T.copy()), counts)
        ).T
        hessian[:, second, first] = hessian[:, first, second]
        return hessian

    def _total(self, coefficients: Floats, of_tile: Callable[[Floats, Floats], Floats]) -> Floats:
        def task(start: int) -> Floats:
            tiles = self.tiles[start : start + TILES_PER_TASK]
            counts = (tile.expected(coefficients, self.steps).reshape(-1, len(coefficients)) for tile in tiles)
            return np.asarray(sum(of_tile(tile.rows, own) for tile, own in zip(tiles, counts, strict=True)))

        return np.asarray(self.scale * sum(self.each(task, range(0, len(self.tiles), TILES_PER_TASK))))


@dataclass(frozen=True)
class BlockOutcomes:
    """One block's short sum."""

    design: Floats
    """Terms by the landmarks whose subject had the cause during the block."""
    weights: Floats
    survivor: Floats | None = None
    """The terms of half a survivor."""
    padded: bool = False

    @classmethod
    def of(cls, panel: Panel, basis: Basis, steps: Steps, block: int) -> Self:
        struck, start = np.flatnonzero(panel.cause == steps.cause[block]), steps.start[block]
        counts = np.clip(panel.landmarks[struck] - start, 0, steps.length[block])
        subject = np.repeat(struck, counts)
        values = panel.values.take(panel.last_landmark[subject] - start - count_within(counts), axis=1)
        weights = np.ones(len(subject)) if panel.weights is None else panel.weights[subject]
        return cls(basis.design(values), weights / steps.weight_unit[block])

    def padding(self, exposed: Floats) -> Self:
        """With no outcome, or no survivor, the intercept would be infinite; half of one is added at the mean.

        `exposed` is the sum of exposure × terms.
        """
        own = self
        if exposed[0] == 0:
            exposed = self.design.mean(axis=1) if self.design.size else np.eye(len(exposed))[0]
            own = replace(own, survivor=exposed, padded=True)
        if self.design.size == 0:
            own = replace(own, design=(exposed / exposed[0])[:, None], weights=np.array([_HALF]), padded=True)
        return own

    def value_and_gradient(self, coefficients: Floats, *, exact_time: bool) -> tuple[float, Floats]:
        terms, slope, _ = outcome_terms(coefficients @ self.design, exact_time=exact_time)
        spared = self._spared(coefficients)
        return float(self.weights @ terms - spared[0]), self.design @ (self.weights * slope) - spared

    def information(self, coefficients: Floats, *, exact_time: bool) -> Floats:
        _, _, curvature = outcome_terms(coefficients @ self.design, exact_time=exact_time)
        total: Floats = (self.design * (self.weights * curvature)) @ self.design.T
        return total if self.survivor is None else total + np.outer(self._spared(coefficients), self.survivor)

    def _spared(self, coefficients: Floats) -> Floats:
        if self.survivor is None:
            return np.zeros(len(coefficients))
        return _HALF * rate(np.array([coefficients @ self.survivor])) * self.survivor


@dataclass(frozen=True)
class Likelihoods:
    """Of several blocks, each with the prior."""

    exposure: Exposure
    outcomes: Sequence[BlockOutcomes]
    precision: Floats
    exact_time: bool

    def take(self, blocks: Ints) -> Self:
        exposure = replace(self.exposure, steps=self.exposure.steps.take(blocks))
        return replace(self, exposure=exposure, outcomes=[self.outcomes[at] for at in blocks])

    def flat_start(self, exposed: Floats) -> Floats:
        """The crude rates, and no effects."""
        counts = np.array([own.weights.sum() for own in self.outcomes])
        periods = np.where(exposed[:, 0] > 0, exposed[:, 0], _HALF) + (0 if self.exact_time else counts / 2)
        return np.pad(np.log(counts / periods)[:, None], ((0, 0), (0, exposed.shape[1] - 1)))

    def value_and_gradient(self, coefficients: Floats) -> tuple[Floats, Floats]:
        pairs = zip(self.outcomes, coefficients, strict=True)
        values, slopes = zip(
            *(own.value_and_gradient(at, exact_time=self.exact_time) for own, at in pairs), strict=True
        )
        expected, pull = self.exposure.gradient(coefficients), coefficients @ self.precision
        return np.array(values) - expected[:, 0] - np.vecdot(pull, coefficients) / 2, np.array(slopes) - expected - pull

    def information(self, coefficients: Floats) -> Floats:
        """Minus the Hessians."""
        pairs = zip(self.outcomes, coefficients, strict=True)
        of_outcomes = np.array([own.information(at, exact_time=self.exact_time) for own, at in pairs])
        return np.asarray(self.precision + of_outcomes + self.exposure.hessian(coefficients))


def _pairs(rows: Floats) -> Floats:
    """The products of each term with itself and those after it."""
    terms = len(rows)
    products, done = np.empty((terms * (terms + 1) // 2, rows.shape[1])), 0
    for at, term in enumerate(rows):
        np.multiply(term, rows[at:], out=products[done : (done := done + terms - at)])
    return products
