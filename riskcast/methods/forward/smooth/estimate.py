"""What a smooth fit gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from riskcast.methods.forward.estimate import Block, coefficient_frame
from riskcast.methods.forward.smooth.design import SmoothDesign
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec import Spec


@dataclass(frozen=True, kw_only=True, eq=False)
class SmoothEstimate:
    """A *component* is what multiplies one loading in one cause's log rate."""

    spec: Spec
    design: SmoothDesign
    places: Ints
    """Each parameter's cause, loading and feature, as three rows, in rising order."""
    blocks: tuple[Block, ...]
    parameters: Floats
    covariance: Floats
    """With a cycle, that for predictions which take their level from it."""

    @property
    def mean(self) -> Floats:
        """Of the terms in the fit."""
        return np.array(self.design.mean)

    def coefficients(self, terms: list[str]) -> pl.DataFrame:
        """With the other terms at their means. A curve's is its mean slope within a standard deviation of the term's
        mean, and the intercept is the log rate with every term at its mean."""
        low, high = self.mean - self.design.scale, self.mean + self.design.scale
        for term, knots in self.design.knots().items():
            if low[term] < knots[-1] and knots[0] < high[term]:
                low[term], high[term] = max(low[term], knots[0]), min(high[term], knots[-1])
        below, above = (np.where(np.eye(len(terms), dtype=bool), each, self.mean[:, None]) for each in (low, high))
        by_step = [
            np.concatenate([self.contrasts(self.mean[:, None], None, step), self.contrasts(above, below, step)], axis=2)
            for step in range(self.spec.horizon)
        ]
        estimates, errors = np.transpose(by_step, (1, 2, 0, 3)) / np.append(1, high - low)
        return coefficient_frame(self.spec, terms, estimates, errors)

    def block_at(self, horizon: int) -> Ints:
        """Causes by steps."""
        runs = self.design.nearest_knot(np.arange(horizon))
        return runs + len(self.design.step_knots) * np.arange(len(self.spec.causes))[:, None]

    def by_block(self, values: Floats) -> Iterator[tuple[int, int, Floats]]:
        """Each block's cause, the step at which it is counted, and its log rates at these terms."""
        design = self.design
        parts = self.components(design.features(values, np.float32), self.parameters.astype(np.float32))
        by_step = {
            step: np.einsum("cls,ls->cs", parts, design.loadings(values, step, np.float32))
            for step in design.step_knots
        }
        return ((cause, step, own[cause]) for cause in range(len(parts)) for step, own in by_step.items())

    def components(self, features: Floats, parameters: Floats) -> Floats:
        """Causes by loadings by subjects, after any leading axes of `parameters`."""
        shape = (*parameters.shape[:-1], len(self.spec.causes), self.design.loading_count, len(features))
        dense = np.zeros(shape, dtype=parameters.dtype)
        dense[..., *self.places] = parameters
        return (dense.reshape(-1, len(features)) @ features).reshape(*shape[:-1], -1)

    def component_covariance(self, features: Floats) -> Floats:
        """Subjects by components by components."""
        own, count = features[self.places[2]], len(self._membership)
        covariance = np.zeros((count, count, features.shape[1]))
        for at, (start, stop) in enumerate(zip(self._bounds, self._bounds[1:], strict=False)):
            products = self.covariance[:stop, start:stop] @ own[start:stop]
            products *= own[:stop]
            covariance[at, : at + 1] = covariance[: at + 1, at] = self._membership[: at + 1, :stop] @ products
        return covariance.transpose(2, 0, 1)

    def contrasts(self, values: Floats, reference: Floats | None, step: int) -> tuple[Floats, Floats]:
        """Each cause's log rate at these terms, less that at the reference, and its standard error: causes by points.
        `values` and `reference` are terms by points."""
        cause, loading, feature = self.places

        def rows(terms: Floats) -> Floats:
            return np.asarray(self.design.loadings(terms, step)[loading] * self.design.features(terms)[feature])

        change = rows(values) if reference is None else rows(values) - rows(reference)
        causes = [cause == at for at in range(len(self.spec.causes))]
        variances = [(self.covariance[np.ix_(own, own)] @ change[own] * change[own]).sum(axis=0) for own in causes]
        return np.array([self.parameters[own] @ change[own] for own in causes]), np.sqrt(np.maximum(variances, 0))

    @cached_property
    def _membership(self) -> Floats:
        """Components by parameters."""
        count = len(self.spec.causes) * self.design.loading_count
        return np.eye(count)[:, self.places[0] * self.design.loading_count + self.places[1]].copy()

    @cached_property
    def _bounds(self) -> list[int]:
        return [0, *self._membership.sum(axis=1).cumsum().astype(np.int64).tolist()]
