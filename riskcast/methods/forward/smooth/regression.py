"""One cause's likelihood over its pairs, in the coefficients and any calendar effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.methods.forward.likelihood import outcome_terms
from riskcast.methods.forward.risk_sets import rate
from riskcast.methods.forward.smooth.pairs import Pairs
from riskcast.numerics.arrays import Floats, Ints, starts_group
from riskcast.numerics.threads import Mapper

_CELLS_AT_ONCE = 2**20


@dataclass(frozen=True)
class Regression:
    """A *point* is the coefficients, followed by the calendar effects. The large arrays are in single precision, whose
    error is far below any estimate's own."""

    pairs: Pairs
    features: Floats
    """By pairs, like the next."""
    loadings: Floats
    places: Ints
    """Each coefficient's loading, and each one's feature."""
    effect: Ints
    """By pair, like the next."""
    cluster: Ints
    effects: int
    clusters: int
    offset: float
    """The crude log rate."""
    exact_time: bool
    mapper: Mapper

    @property
    def size(self) -> int:
        return len(self.places[0])

    def terms(self, point: Floats) -> tuple[float, Floats, Floats]:
        """The log-likelihood; and each pair's slope in its log rate, and minus its curvature."""
        dense = np.zeros((len(self.loadings), len(self.features)), dtype=np.float32)
        dense[*self.places] = point[: self.size]
        predictor = np.einsum("lp,lp->p", dense @ self.features, self.loadings).astype(np.float64) + self.offset
        if self.effects:
            predictor += point[self.size :][self.effect]
        of_outcomes = outcome_terms(predictor[self._outcomes], exact_time=self.exact_time)
        curvature = rate(predictor)
        value, slope = -curvature, -curvature
        value[self._outcomes], slope[self._outcomes], curvature[self._outcomes] = of_outcomes
        weight = self.pairs.weight
        return float(weight @ value), weight * slope, weight * curvature

    def gradient(self, slopes: Floats) -> Floats:
        def of_part(part: slice) -> Floats:
            return (self.loadings[:, part] * slopes[part].astype(np.float32)) @ self.features[:, part].T

        by_pair = np.array(list(self.mapper(of_part, self._parts(len(slopes)))), dtype=np.float64).sum(axis=0)
        by_effect = np.bincount(self.effect, slopes, self.effects)[: self.effects]
        return np.concatenate([by_pair[*self.places], by_effect], dtype=np.float64)

    def information(self, curvatures: Floats, most_pairs: int | None = None) -> Floats:
        """Minus the Hessian. With `most_pairs`, it is estimated from about so many, drawn by their curvatures."""
        chosen, weights = np.arange(len(curvatures)), curvatures
        if most_pairs and most_pairs < len(chosen):
            unit = curvatures.sum() / most_pairs
            counts = np.diff(np.floor(curvatures.cumsum() / unit + 0.5), prepend=0)
            chosen, weights = counts.nonzero()[0], counts * unit

        def of_part(part: slice) -> tuple[Floats, Ints, Floats]:
            own = chosen[part][np.argsort(self.effect[chosen[part]], kind="stable")]
            roots: Floats = np.sqrt(weights[own], dtype=self.features.dtype)
            design = self._design(own, roots)
            products = design @ design.T
            design *= roots
            return products, *_sums(self.effect[own], design)

        size, information = self.size, np.zeros((self.size + self.effects,) * 2)
        for products, effects, crossed in self.mapper(of_part, self._parts(len(chosen))):
            information[:size, :size] += products
            if self.effects:
                information[size + effects, :size] += crossed
        information[:size, size:] = information[size:, :size].T
        information[size:, size:] = np.diag(information[size:, 0])
        return information

    def scores(self, slopes: Floats) -> Floats:
        """Clusters by the point's coordinates."""

        def of_part(part: slice) -> tuple[Ints, Floats]:
            own = np.arange(*part.indices(len(slopes)))
            return _sums(self.cluster[own], self._design(own, slopes[own].astype(self.features.dtype)))

        scores = np.zeros((self.clusters, self.size + self.effects))
        for clusters, sums in self.mapper(of_part, self._parts(len(slopes))):
            scores[clusters, : self.size] += sums
        if self.effects:
            np.add.at(scores, (self.cluster, self.size + self.effect), slopes)
        return scores

    def _design(self, chosen: Ints, weights: Floats) -> Floats:
        """Coefficients by these pairs, times their weights."""
        design: Floats = self.features.take(chosen, axis=1).take(self.places[1], axis=0)
        for loading, start, stop in zip(
            self.loadings.take(chosen, axis=1) * weights, self._bounds, self._bounds[1:], strict=False
        ):
            design[start:stop] *= loading
        return design

    def _parts(self, count: int) -> Iterator[slice]:
        size = max(_CELLS_AT_ONCE // self.size, 2048)
        return (slice(start, start + size) for start in range(0, count, size))

    @cached_property
    def _bounds(self) -> Ints:
        return np.searchsorted(self.places[0], np.arange(len(self.loadings) + 1))

    @cached_property
    def _outcomes(self) -> Ints:
        return self.pairs.is_outcome.nonzero()[0]


def _sums(group: Ints, columns: Floats) -> tuple[Ints, Floats]:
    """The groups that occur, and a row for each with the sum of its columns. `group` is sorted."""
    firsts = starts_group(group).nonzero()[0]
    return group[firsts], np.add.reduceat(columns, firsts, axis=1).T
