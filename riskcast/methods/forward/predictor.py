"""Curves and their analytic gradients from fitted intensities."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from riskcast.methods.curves import Curve, Curves
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.hazards import HIGHEST, LOWEST, CompiledCurves
from riskcast.methods.forward.incidence import IncidenceStep
from riskcast.numerics.arrays import Floats, Ints, at_start
from riskcast.spec import INTERCEPT, Spec

_CELLS_AT_ONCE = 2**17


@dataclass(frozen=True)
class Block:
    """Steps of one cause that share coefficients."""

    cause: str
    first_step: int
    last_step: int
    outcomes: int
    """Subjects whose outcome informs the block."""
    iterations: int
    padded: bool
    """Whether half an outcome or half a survivor was added to keep the intercept finite."""


@dataclass(frozen=True, kw_only=True, eq=False)
class ForwardPredictor:
    """A subject's curves depend on the parameters only through one log rate per block.

    Gradients are taken in those log rates, whose covariance is far smaller than the parameters'.
    """

    spec: Spec
    basis: Basis
    blocks: tuple[Block, ...]
    parameters: Floats
    """Blocks by whitened terms, the intercept first."""
    covariance: Floats

    def curves(self, values: Floats, horizon: int) -> Iterator[Curves]:
        block_at, (blocks, terms) = self._block_at(horizon), self.parameters.shape
        is_block = np.eye(blocks)[block_at]
        first, second, pair_covariance = self._pair_covariance
        size = max(1, _CELLS_AT_ONCE // max(is_block.size, blocks**2, terms**2))
        for start in range(0, len(values), size):
            design = self.basis.design(values[start : start + size].T).T
            rates = _rates(design @ self.parameters.T)[:, block_at]
            covariance = (design[:, first] * design[:, second]) @ pair_covariance
            yield self._curves(rates, is_block, covariance.reshape(-1, blocks, blocks))

    @cached_property
    def fast_curves(self) -> CompiledCurves:
        return CompiledCurves.arrange(
            self.basis, self.parameters, self.covariance, self._fitted_block_at, self.spec.options
        )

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
        block_at = self._block_at(horizon).T
        # In order of their first steps, the blocks that have acted by any step are the first few.
        order = block_at.flat[np.sort(np.unique(block_at, return_index=True)[1])]
        is_block = (block_at[..., None] == order).astype(np.int64)
        place, passed = is_block.argmax(axis=2), is_block.sum(axis=1).cumsum(axis=0) - is_block.sum(axis=1)
        earlier, (blocks, terms) = np.count_nonzero(passed, axis=1), self.parameters.shape
        probability, gradient = np.empty((horizon, len(values))), np.zeros((horizon, blocks, terms))
        by_passed, by_own = np.zeros((horizon, len(order), terms)), np.zeros((*place.shape, terms))
        for start in range(0, len(values), size := max(256, _CELLS_AT_ONCE // (2 * len(order) + terms))):
            design, weight = self.basis.design(values[part := slice(start, start + size)].T), weights[part]
            rates, left = _rates(self.parameters[order] @ design), periods_left[part]
            weighted, shortest = (design * weight).T, left.min()
            active, total = np.ones(len(left)), np.zeros(len(left))
            for step, acted in enumerate(earlier):
                if step >= shortest:
                    active *= step < left
                acting = rates[place[step]]
                chance = active * self._step.chance(acting, 0)
                in_own, in_rivals = self._step.log_slopes(acting, 0)
                active = active * np.exp(-acting.sum(axis=0))
                total = np.add(total, chance, out=probability[step, part])
                by_passed[step, :acted] += (rates[:acted] * chance) @ weighted
                by_own[step, 0] += (chance * in_own) @ weighted
                for rival in self._step.rivals[0]:
                    by_own[step, rival] += (chance * in_rivals * acting[rival]) @ weighted
        gradient[:, order] = is_block.swapaxes(1, 2) @ by_own - passed[..., None] * by_passed
        return probability, gradient.reshape(horizon, -1)

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        design = self.basis.design(values.T).astype(parameters.dtype)
        by_block = parameters.reshape(len(parameters), *self.parameters.shape).swapaxes(0, 1)
        active = np.ones((len(parameters), len(values)), dtype=parameters.dtype)
        total = np.zeros_like(active)
        for blocks in self._block_at(horizon).T:
            rates = _rates(by_block[blocks] @ design)
            total = total + active * self._step.chance(rates, 0)
            active *= np.exp(-rates.sum(axis=0))
            yield total

    def coefficients(self, terms: list[str]) -> pl.DataFrame:
        """In the user's units, with a row for every step, shared or not."""
        change, (blocks, size) = self.basis.to_user_units(), self.parameters.shape
        own = self.covariance.reshape(blocks, size, blocks, size)[range(blocks), :, range(blocks)]
        errors = np.sqrt(np.maximum(np.vecdot(change @ own, change), 0))
        block_at = self._block_at(self.spec.horizon)
        cause, step, term = np.indices((*block_at.shape, size)).reshape(3, -1)
        return pl.DataFrame(
            {
                "cause": pl.Series([each.name for each in self.spec.causes]).gather(cause),
                "step": step,
                "term": pl.Series([INTERCEPT, *terms]).gather(term),
                "estimate": (self.parameters @ change.T)[block_at].ravel(),
                "std_error": errors[block_at].ravel(),
            }
        )

    def _curves(self, rates: Floats, is_block: Floats, covariance: Floats) -> Curves:
        """`rates` is subjects by causes by steps, and each `d_` array adds an axis of blocks."""
        d_rates = rates[..., None] * is_block
        survival = Curve(rates[:, 0].cumsum(axis=1), d_rates[:, 0].cumsum(axis=1), rising=False)
        if not self.spec.exits:
            return Curves([Curve(survival.hazard, survival.gradient, rising=True)], survival, survival, covariance)
        active = Curve(rates.sum(axis=1).cumsum(axis=1), d_rates.sum(axis=1).cumsum(axis=1), rising=False)
        reached, d_log_reached = np.exp(-at_start(active.hazard)), -at_start(active.gradient)
        by_cause, found = rates.swapaxes(0, 1), dict[int, tuple[Floats, Floats]]()
        for cause, rivals in enumerate(self._step.rivals):
            chance = reached * self._step.chance(by_cause, cause)
            in_own, in_rivals = self._step.log_slopes(by_cause, cause)
            d_log = d_log_reached + in_own[..., None] * is_block[cause]
            d_log += in_rivals[..., None] * d_rates[:, rivals].sum(axis=1)
            found[cause] = chance.cumsum(axis=1), (chance[..., None] * d_log).cumsum(axis=1)
        causes = [_incidence(found, cause, active) for cause in range(len(found))]
        return Curves(causes, survival, active, covariance)

    def _block_at(self, horizon: int) -> Ints:
        """Causes by steps. Past the fitted horizon the last step repeats."""
        return self._fitted_block_at[:, np.minimum(np.arange(horizon), self.spec.horizon - 1)]

    @cached_property
    def _step(self) -> IncidenceStep:
        return IncidenceStep(self.spec)

    @cached_property
    def _fitted_block_at(self) -> Ints:
        lengths = [block.last_step - block.first_step + 1 for block in self.blocks]
        return np.repeat(np.arange(len(lengths)), lengths).reshape(-1, self.spec.horizon)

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
