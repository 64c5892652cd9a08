"""Curves and their analytic gradients from a fit with its own coefficients for each block of steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.methods.curves import Curves
from riskcast.methods.forward.estimate import ForwardEstimate
from riskcast.methods.forward.hazards import CompiledCurves
from riskcast.methods.forward.predictor import IntensityPredictor, as_rates, averaged
from riskcast.numerics.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class LinearPredictor(IntensityPredictor[ForwardEstimate]):
    """A subject's curves depend on the parameters only through one log rate per block.

    Gradients are taken in those log rates, whose covariance is far smaller than the parameters'.
    """

    @cached_property
    def covariance(self) -> Floats:
        if self.economy:
            return self.estimate.covariance_given_cycle(np.array(self.economy.effects.outcomes))
        return self.estimate.covariance_given_cycle(self.cycle.outcomes()) if self.cycle else self.estimate.covariance

    def curves(self, values: Floats, horizon: int) -> Iterator[Curves]:
        block_at, (blocks, terms) = self.estimate.block_at(horizon), self.parameters.shape
        is_block = np.eye(blocks)[block_at]
        first, second, pair_covariance = self._pair_covariance
        size = max(1, _CELLS_AT_ONCE // max(is_block.size, blocks**2, terms**2))
        for start in range(0, len(values), size):
            own, outlook = self._read(values[start : start + size], horizon)
            design = self.estimate.basis.design(own)
            rates = slopes = as_rates(self.parameters @ design)[block_at]
            covariance = ((design[first] * design[second]).T @ pair_covariance).reshape(-1, blocks, blocks)
            if outlook:
                rates, slopes, _ = outlook.average(rates)
                errors = outlook.errors[self.estimate.block_cause, self.estimate.first_steps].T
                same_cause = self.estimate.block_cause[:, None] == self.estimate.block_cause
                covariance += errors[:, :, None] * errors[:, None] * same_cause
            yield self._curves(rates.transpose(2, 0, 1), slopes.transpose(2, 0, 1)[..., None] * is_block, covariance)

    @cached_property
    def fast_curves(self) -> CompiledCurves:
        return CompiledCurves.arrange(self.estimate, self.covariance, self.outlook)

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        """A period's chance falls with every earlier rate, and has its own dependence on those of its step."""
        block_at, (blocks, terms) = self.estimate.block_at(horizon).T, self.parameters.shape
        # In order of their first steps, the blocks that have acted by any step are the first few.
        order = block_at.flat[np.sort(np.unique(block_at, return_index=True)[1])]
        place = (block_at[..., None] == order).argmax(axis=2)
        acted = np.maximum.accumulate(place.max(axis=1)) + 1
        probability, gradient = np.empty((horizon, len(values))), np.zeros((horizon, blocks, terms))
        for start in range(0, len(values), size := max(256, _CELLS_AT_ONCE // (2 * len(order) + terms))):
            own, outlook = self._read(values[part := slice(start, start + size)], horizon)
            design = self.estimate.basis.design(own)
            by_block, left = as_rates(self.parameters[order] @ design), periods_left[part]
            by_subject, shortest = np.ascontiguousarray(design.T), left.min()
            active, total, passed = np.ones(len(left)), np.zeros(len(left)), np.zeros_like(by_block)
            for step, (rates, slopes) in enumerate(averaged(map(by_block.__getitem__, place), outlook)):
                if step >= shortest:
                    active *= step < left
                chance = active * self._step.chance(rates, 0)
                total = np.add(total, chance, out=probability[step, part])
                chance *= weights[step, part]
                in_own, in_rivals = self._step.log_slopes(rates, 0)
                gradient[step, order[: acted[step]]] -= (passed[: acted[step]] * chance) @ by_subject
                gradient[step, block_at[step, 0]] += (chance * in_own * slopes[0] / rates[0]) @ by_subject
                for rival in self._step.rivals[0]:
                    gradient[step, block_at[step, rival]] += (chance * in_rivals * slopes[rival]) @ by_subject
                active *= np.exp(-rates.sum(axis=0))
                passed[place[step]] += slopes
        return probability, gradient.reshape(horizon, -1)

    def _rates_by_step(self, terms: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        design = self.estimate.basis.design(terms).astype(parameters.dtype)
        by_block = parameters.reshape(len(parameters), *self.parameters.shape).swapaxes(0, 1)
        return (as_rates(by_block[blocks] @ design) for blocks in self.estimate.block_at(horizon).T)

    @cached_property
    def _pair_covariance(self) -> tuple[Ints, Ints, Floats]:
        """The covariance arranged by pairs of terms, so that z' Σ z for all blocks is one matrix product."""
        blocks, terms = self.parameters.shape
        first, second = np.triu_indices(terms)
        by_terms = self.covariance.reshape(blocks, terms, blocks, terms).transpose(1, 3, 0, 2)
        pairs = by_terms[first, second] + (first != second)[:, None, None] * by_terms[second, first]
        return first, second, pairs.reshape(len(first), -1)
