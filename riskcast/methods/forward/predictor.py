"""Curves and their analytic gradients from fitted intensities."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.methods.curves import Curve, Curves
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.cycle.outlook import Outlook
from riskcast.methods.forward.estimate import ForwardEstimate
from riskcast.methods.forward.hazards import HIGHEST, LOWEST, CompiledCurves
from riskcast.methods.forward.incidence import IncidenceStep
from riskcast.numerics.arrays import Floats, Ints, at_start

_CELLS_AT_ONCE = 2**17


@dataclass(frozen=True, eq=False)
class ForwardPredictor:
    """A subject's curves depend on the parameters only through one log rate per block.

    Gradients are taken in those log rates, whose covariance is far smaller than the parameters'. Its inputs are
    subjects by terms. With a cycle, one more column holds the date of each landmark.
    """

    estimate: ForwardEstimate
    cycle: CreditCycle | None = None

    @property
    def parameters(self) -> Floats:
        return self.estimate.parameters

    @cached_property
    def covariance(self) -> Floats:
        return self.estimate.covariance_given_cycle(self.cycle.outcomes()) if self.cycle else self.estimate.covariance

    def curves(self, values: Floats, horizon: int) -> Iterator[Curves]:
        block_at, (blocks, terms) = self.estimate.block_at(horizon), self.parameters.shape
        is_block = np.eye(blocks)[block_at]
        first, second, pair_covariance = self._pair_covariance
        size = max(1, _CELLS_AT_ONCE // max(is_block.size, blocks**2, terms**2))
        for start in range(0, len(values), size):
            design, outlook = self._read(values[start : start + size], horizon)
            rates = slopes = _rates(self.parameters @ design)[block_at]
            covariance = ((design[first] * design[second]).T @ pair_covariance).reshape(-1, blocks, blocks)
            if outlook:
                rates, slopes, _ = outlook.average(rates)
                errors = outlook.errors[self.estimate.block_cause, self.estimate.first_steps].T
                same_cause = self.estimate.block_cause[:, None] == self.estimate.block_cause
                covariance += errors[:, :, None] * errors[:, None] * same_cause
            yield self._curves(rates.transpose(2, 0, 1), slopes.transpose(2, 0, 1)[..., None] * is_block, covariance)

    @cached_property
    def fast_curves(self) -> CompiledCurves:
        return CompiledCurves.arrange(self.estimate, self.covariance, self.cycle)

    def for_portfolio(self, values: Floats, horizon: int) -> Floats:
        return values

    def sort_keys(self, values: Floats) -> Floats:
        return values.T

    def rough(self, values: Floats) -> Floats:
        return values

    def probabilities(self, values: Floats, horizon: int) -> Floats:
        return np.concatenate(list(self.event_probability(values, self.parameters.reshape(1, -1), horizon))).T

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        """A period's chance falls with every earlier rate, and has its own dependence on those of its step."""
        block_at, (blocks, terms) = self.estimate.block_at(horizon).T, self.parameters.shape
        # In order of their first steps, the blocks that have acted by any step are the first few.
        order = block_at.flat[np.sort(np.unique(block_at, return_index=True)[1])]
        place = (block_at[..., None] == order).argmax(axis=2)
        acted = np.maximum.accumulate(place.max(axis=1)) + 1
        probability, gradient = np.empty((horizon, len(values))), np.zeros((horizon, blocks, terms))
        for start in range(0, len(values), size := max(256, _CELLS_AT_ONCE // (2 * len(order) + terms))):
            design, outlook = self._read(values[part := slice(start, start + size)], horizon)
            by_block, left = _rates(self.parameters[order] @ design), periods_left[part]
            weighted, shortest = (design * weights[part]).T, left.min()
            active, total, passed = np.ones(len(left)), np.zeros(len(left)), np.zeros_like(by_block)
            for step, (rates, slopes) in enumerate(_averaged(map(by_block.__getitem__, place), outlook)):
                if step >= shortest:
                    active *= step < left
                chance = active * self._step.chance(rates, 0)
                total = np.add(total, chance, out=probability[step, part])
                in_own, in_rivals = self._step.log_slopes(rates, 0)
                gradient[step, order[: acted[step]]] -= (passed[: acted[step]] * chance) @ weighted
                gradient[step, block_at[step, 0]] += (chance * in_own * slopes[0] / rates[0]) @ weighted
                for rival in self._step.rivals[0]:
                    gradient[step, block_at[step, rival]] += (chance * in_rivals * slopes[rival]) @ weighted
                active *= np.exp(-rates.sum(axis=0))
                passed[place[step]] += slopes
        return probability, gradient.reshape(horizon, -1)

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        design, outlook = self._read(values, horizon)
        design = design.astype(parameters.dtype)
        by_block = parameters.reshape(len(parameters), *self.parameters.shape).swapaxes(0, 1)
        active = np.ones((len(parameters), len(values)), dtype=parameters.dtype)
        total = np.zeros_like(active)
        by_step = (_rates(by_block[blocks] @ design) for blocks in self.estimate.block_at(horizon).T)
        for rates, _ in _averaged(by_step, outlook):
            total = total + active * self._step.chance(rates, 0)
            active *= np.exp(-rates.sum(axis=0))
            yield total

    def _read(self, values: Floats, horizon: int) -> tuple[Floats, Outlook | None]:
        """The design as terms by subjects, and the cycle's future as they face it."""
        design = self.estimate.basis.design(values[:, : self.parameters.shape[1] - 1].T)
        return design, self.cycle.outlook(values[:, -1], horizon) if self.cycle else None

    def _curves(self, rates: Floats, d_rates: Floats, covariance: Floats) -> Curves:
        """`rates` is subjects by causes by steps, and each `d_` array adds an axis of blocks."""
        survival = Curve(rates[:, 0].cumsum(axis=1), d_rates[:, 0].cumsum(axis=1), rising=False)
        if not self.estimate.spec.exits:
            return Curves([Curve(survival.hazard, survival.gradient, rising=True)], survival, survival, covariance)
        active = Curve(rates.sum(axis=1).cumsum(axis=1), d_rates.sum(axis=1).cumsum(axis=1), rising=False)
        reached, d_log_reached = np.exp(-at_start(active.hazard)), -at_start(active.gradient)
        by_cause, found = rates.swapaxes(0, 1), dict[int, tuple[Floats, Floats]]()
        for cause, rivals in enumerate(self._step.rivals):
            chance = reached * self._step.chance(by_cause, cause)
            in_own, in_rivals = self._step.log_slopes(by_cause, cause)
            d_log = d_log_reached + (in_own / by_cause[cause])[..., None] * d_rates[:, cause]
            d_log += in_rivals[..., None] * d_rates[:, rivals].sum(axis=1)
            found[cause] = chance.cumsum(axis=1), (chance[..., None] * d_log).cumsum(axis=1)
        causes = [_incidence(found, cause, active) for cause in range(len(found))]
        return Curves(causes, survival, active, covariance)

    @cached_property
    def _step(self) -> IncidenceStep:
        return IncidenceStep(self.estimate.spec)

    @cached_property
    def _pair_covariance(self) -> tuple[Ints, Ints, Floats]:
        """The covariance arranged by pairs of terms, so that z' Σ z for all blocks is one matrix product."""
        blocks, terms = self.parameters.shape
        first, second = np.triu_indices(terms)
        by_terms = self.covariance.reshape(blocks, terms, blocks, terms).transpose(1, 3, 0, 2)
        pairs = by_terms[first, second] + (first != second)[:, None, None] * by_terms[second, first]
        return first, second, pairs.reshape(len(first), -1)


def _rates(log_rates: Floats) -> Floats:
    return np.exp(np.clip(log_rates, LOWEST, HIGHEST, out=log_rates), out=log_rates)


def _averaged(by_step: Iterable[Floats], outlook: Outlook | None) -> Iterator[tuple[Floats, Floats]]:
    """Each step's rates, by cause first, averaged over any cycle; and their slopes in the log rates."""
    earlier: Floats | float = 0.0
    for step, rates in enumerate(by_step):
        if outlook is None:
            yield rates, rates
        else:
            averaged, slopes, earlier = outlook.average(rates[:, None], step, earlier)
            yield averaged[:, 0], slopes[:, 0]


def _incidence(found: dict[int, tuple[Floats, Floats]], cause: int, active: Curve) -> Curve:
    """A cause's cumulative probability as a hazard. Near 1 it is worked out from what remains."""
    probability, gradient = found[cause]
    hazard, rest = -np.log1p(-np.minimum(probability, 0.5)), 1 - probability
    if (likely := probability > 0.5).any():
        others = [parts for other, parts in found.items() if other != cause]
        alive = np.exp(-active.hazard)
        rest = np.where(likely, alive + sum(part for part, _ in others), rest)
        d_rest = sum(part for _, part in others) - alive[..., None] * active.gradient
        hazard = np.maximum.accumulate(np.where(likely, -np.log(rest), hazard), axis=1)
        gradient = np.where(likely[..., None], -d_rest, gradient)
    return Curve(hazard, gradient / rest[..., None], rising=True)
