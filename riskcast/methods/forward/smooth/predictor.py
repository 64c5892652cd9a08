"""Curves and their analytic gradients from a smooth fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.methods.curves import Curves
from riskcast.methods.forward.predictor import IntensityPredictor, as_rates, averaged
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.numerics.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**19


@dataclass(frozen=True, eq=False)
class SmoothPredictor(IntensityPredictor[SmoothEstimate]):
    """A subject's curves depend on the parameters only through its components, so gradients are taken in those."""

    @property
    def covariance(self) -> Floats:
        return self.estimate.covariance

    def curves(self, values: Floats, horizon: int) -> Iterator[Curves]:
        design, causes = self.estimate.design, len(self.estimate.spec.causes)
        width = design.loading_count + bool(self.cycle or self.economy)
        size = max(1, _CELLS_AT_ONCE // max(horizon * causes**2 * width, len(self.parameters)))
        for start in range(0, len(values), size):
            terms, outlook = self._read(values[start : start + size], horizon)
            features, subjects = design.features(terms), terms.shape[1]
            steps = np.arange(horizon).repeat(subjects)
            loadings = design.loadings(np.tile(terms, horizon), steps).reshape(-1, horizon, subjects)
            parts = self.estimate.components(features, self.parameters)
            rates = slopes = as_rates(np.einsum("cls,lks->cks", parts, loadings))
            by_cause = np.broadcast_to(loadings, (causes, *loadings.shape))
            covariance = np.zeros((subjects, causes, width, causes, width))
            own = self.estimate.component_covariance(features).reshape(subjects, causes, len(loadings), causes, -1)
            covariance[:, :, : len(loadings), :, : len(loadings)] = own
            if outlook:
                # What is not known of the cycle's present state is one more component, with a variance of 1.
                rates, slopes, _ = outlook.average(rates)
                by_cause = np.concatenate([by_cause, outlook.errors[:, None, :horizon]], axis=1)
                covariance[:, :, -1, :, -1] = np.eye(causes)
            gradient = np.zeros((subjects, causes, horizon, causes, width))
            for cause in range(causes):
                gradient[:, cause, :, cause] = (by_cause[cause] * slopes[cause]).T
            flat = causes * width
            d_rates = gradient.reshape(subjects, causes, horizon, flat)
            yield self._curves(rates.transpose(2, 0, 1), d_rates, covariance.reshape(subjects, flat, flat))

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        """A period's chance falls with every earlier rate, and has its own dependence on those of its step."""
        design, causes = self.estimate.design, len(self.estimate.spec.causes)
        probability = np.empty((horizon, len(values)))
        gradient = np.zeros((horizon, causes, design.loading_count, design.feature_count))
        for start in range(0, len(values), size := max(256, _CELLS_AT_ONCE // (4 * design.feature_count))):
            terms, outlook = self._read(values[part := slice(start, start + size)], horizon)
            features, left = design.features(terms), periods_left[part]
            parts = self.estimate.components(features, self.parameters)
            active, total, passed = np.ones(len(left)), np.zeros(len(left)), np.zeros_like(parts)
            for step, (rates, slopes) in enumerate(averaged(self._by_step(terms, parts, horizon), outlook)):
                active *= step < left
                chance, loadings = active * self._step.chance(rates, 0), design.loadings(terms, step)
                total = np.add(total, chance, out=probability[step, part])
                in_own, in_rivals = self._step.log_slopes(rates, 0)
                own = np.zeros_like(rates)
                own[0], own[self._step.rivals[0]] = in_own / rates[0], in_rivals
                gradient[step] += (
                    chance * weights[step, part] * ((own * slopes)[:, None] * loadings - passed)
                ) @ features.T
                active *= np.exp(-rates.sum(axis=0))
                passed += slopes[:, None] * loadings
        return probability, gradient[:, *self.estimate.places]

    def _rates_by_step(self, terms: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        parts = self.estimate.components(self.estimate.design.features(terms, parameters.dtype), parameters)
        return self._by_step(terms, parts, horizon)

    def _by_step(self, terms: Floats, parts: Floats, horizon: int) -> Iterator[Floats]:
        for step in range(horizon):
            loadings = self.estimate.design.loadings(terms, step, parts.dtype)
            yield as_rates(np.einsum("...cls,ls->c...s", parts, loadings))
