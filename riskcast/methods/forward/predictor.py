"""Curves and their analytic gradients from fitted intensities."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from scipy.special import exprel

from riskcast.methods.curves import Curve, Curves
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.hazards import HIGHEST, LOWEST, Hazards
from riskcast.methods.forward.risk_sets import acting_order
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
    def shortcut(self) -> Hazards:
        return Hazards.arrange(self.basis, self.parameters, self.covariance, self._fitted_block_at, self.spec.options)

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
                chance, slopes, active = self._step(active, rates[place[step]])
                total = np.add(total, chance, out=probability[step, part])
                by_passed[step, :acted] += (rates[:acted] * chance) @ weighted
                by_own[step, : len(slopes)] += slopes @ weighted
        gradient[:, order] = is_block.swapaxes(1, 2) @ by_own - passed[..., None] * by_passed
        return probability, gradient.reshape(horizon, -1)

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        design = self.basis.design(values.T).astype(parameters.dtype)
        by_block = parameters.reshape(len(parameters), *self.parameters.shape).swapaxes(0, 1)
        active = np.ones((len(parameters), len(values)), dtype=parameters.dtype)
        total, options = np.zeros_like(active), self.spec.options
        for event, *exits in self._block_at(horizon).T:
            own = _rates(by_block[event] @ design)
            others = sum((_rates(by_block[block] @ design) for block in exits), np.zeros_like(own))
            no_event, no_exit = np.exp(-own), np.exp(-others)
            if options.likelihood == "exact_time":
                chance = own / (own + others) * (1 - no_event * no_exit)
            else:
                chance = 1 - no_event if options.ties == "event_first" else (1 - no_event) * no_exit
            total = total + active * chance
            active *= no_event * no_exit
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

    def _step(self, active: Floats, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """The chance of the event in one step; its slopes in the log `rates`, which are causes by subjects, as far as
        they bear on it; and the chance of staying active."""
        own, total, options = rates[0], rates.sum(axis=0), self.spec.options
        stays = active * np.exp(-total)
        if options.likelihood == "exact_time":
            chance = active * own * exprel(-total)
            slopes = -chance * _mean_wait(total) * rates
            slopes[0] += chance
            return chance, slopes, stays
        struck = -np.expm1(-own)
        if options.ties == "event_first":
            return (chance := active * struck), ((active - chance) * own)[None], stays
        chance = active * np.exp(own - total) * struck
        return chance, np.vstack([stays * own, -chance * rates[1:]]), stays

    def _curves(self, rates: Floats, is_block: Floats, covariance: Floats) -> Curves:
        """`rates` is subjects by causes by steps, and each `d_` array adds an axis of blocks."""
        d_rates = rates[..., None] * is_block
        survival = Curve(rates[:, 0].cumsum(axis=1), d_rates[:, 0].cumsum(axis=1), rising=False)
        if not self.spec.exits:
            return Curves([Curve(survival.hazard, survival.gradient, rising=True)], survival, survival, covariance)
        total, d_total = rates.sum(axis=1), d_rates.sum(axis=1)
        active = Curve(total.cumsum(axis=1), d_total.cumsum(axis=1), rising=False)
        # `before` is the hazard survived by the time a cause has its turn in a step.
        before, d_before = at_start(active.hazard), at_start(active.gradient)
        found: dict[int, tuple[Floats, Floats]] = {}
        for cause in acting_order(self.spec):
            own, d_own, reached = rates[:, cause], d_rates[:, cause], np.exp(-before)
            if self.spec.options.likelihood == "exact_time":
                chance = reached * own * exprel(-total)
                d_log = is_block[cause] - d_before - _mean_wait(total)[..., None] * d_total
            else:
                chance = reached * -np.expm1(-own)
                d_log = is_block[cause] / exprel(own)[..., None] - d_before
                before, d_before = before + own, d_before + d_own
            found[cause] = chance.cumsum(axis=1), (chance[..., None] * d_log).cumsum(axis=1)
        causes = [_incidence(found, cause, active) for cause in range(len(found))]
        return Curves(causes, survival, active, covariance)

    def _block_at(self, horizon: int) -> Ints:
        """Causes by steps. Past the fitted horizon the last step repeats."""
        return self._fitted_block_at[:, np.minimum(np.arange(horizon), self.spec.horizon - 1)]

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


def _mean_wait(rate: Floats) -> Floats:
    """−d/dλ of log((1 − exp(−λ)) / λ): how far into a period its outcomes fall, on average."""
    return np.where(rate < 1e-4, 0.5 - rate / 12, (1 - 1 / exprel(np.minimum(rate, 700))) / rate)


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
