"""F and S with their errors, in machine code. `ForwardPredictor.curves` gives the same, and much else, in NumPy.

Subjects lie along each array's last axis, so that the innermost loops run on vector instructions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.methods.cycle.outlook import Outlook
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.estimate import ForwardEstimate
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Floats4, Ints1, Ints2, Kernel, decay, subroutine

# Within these bounds on a log rate nothing overflows, and past them no probability changes by 1e-30.
LOWEST, HIGHEST = -80.0, 6.0
# numba's cache would miss a change in another file, so these two repeat those of `basis.py` and `outlook.py`.
_FARTHEST, _HIGHEST_RATE = 1e12, math.exp(6)
_LARGEST_RATE, _TINY = 700.0, 1e-300
_EVENT_FIRST, _EXIT_FIRST, _EXACT_TIME = range(3)
_ROWS_OF_STATE = 11
_NO_OUTLOOK = Outlook(np.empty((4, 0, 0, 0)), np.empty(0, dtype=np.int64))
# A batch's covariances should stay in the processor's cache.
_CELLS_AT_ONCE, _FEWEST_AT_ONCE, _MOST_AT_ONCE = 100_000, 16, 1024
_OutlookOf = Callable[[Floats, int], Outlook | None]


@dataclass(frozen=True)
class CompiledCurves:
    """A model with its blocks in order of first step, so that those that act by any step are the first few."""

    basis: Basis
    parameters: Floats
    block_at: Ints
    """Steps by causes."""
    block_cause: Ints
    by_pairs: Floats
    """The covariance as pairs of blocks by pairs of terms, each pair once. One product then gives every z' Σ z."""
    form: int
    outlook: _OutlookOf

    @classmethod
    def arrange(cls, estimate: ForwardEstimate, covariance: Floats, outlook: _OutlookOf) -> Self:
        basis, parameters, options = estimate.basis, estimate.parameters, estimate.spec.options
        block_at, (blocks, terms) = estimate.block_at(estimate.spec.horizon), parameters.shape
        order = np.argsort(np.unique(block_at.T, return_index=True)[1])
        (row, column), (first, second) = np.tril_indices(blocks), np.tril_indices(terms)
        paired = covariance.reshape(blocks, terms, blocks, terms)[order[row], :, order[column]]
        by_pairs = paired[:, first, second] + (first != second) * paired[:, second, first]
        ties = _EVENT_FIRST if options.ties == "event_first" else _EXIT_FIRST
        return cls(
            Basis(np.array(basis.mean), np.array(basis.whitener, order="C")),
            parameters[order],
            np.ascontiguousarray(np.argsort(order)[block_at.T]),
            estimate.block_cause[order],
            np.ascontiguousarray(by_pairs * (1 + (row != column))[:, None]),
            _EXACT_TIME if options.likelihood == "exact_time" else ties,
            outlook,
        )

    @cached_property
    def subjects_at_once(self) -> int:
        return min(max(_CELLS_AT_ONCE // sum(self.by_pairs.shape), _FEWEST_AT_ONCE), _MOST_AT_ONCE)

    @cached_property
    def _blocks_by_step(self) -> list[int]:
        """How many have acted by each step."""
        return [max(blocks) + 1 for blocks in self.block_at.tolist()]

    def of(self, values: Floats, horizon: int) -> Floats:
        subjects, terms, causes = len(values), len(self.basis.mean), self.block_at.shape[1]
        blocks = self._blocks_by_step[:horizon][-1]
        design, rates = np.empty((terms + 1, subjects)), np.empty((blocks, subjects))
        pairs = np.empty((self.by_pairs.shape[1], subjects))
        columns = np.asarray(values).T
        linear_predictors(columns, self.basis.mean, self.basis.whitener, self.parameters, design, rates, pairs)
        covariance = self.by_pairs[: blocks * (blocks + 1) // 2].dot(pairs)
        outlook = self.outlook(values, horizon) or _NO_OUTLOOK
        work, found = np.zeros((9, max(blocks, causes, _ROWS_OF_STATE), subjects)), np.zeros((4, horizon, subjects))
        accumulate_incidence(
            rates, covariance, self.block_at, self.block_cause, self.form, outlook.summaries, outlook.date, work, found
        )
        return found


@Kernel
def linear_predictors(
    values: Floats2,
    mean: Floats1,
    whitener: Floats2,
    parameters: Floats2,
    design: Floats2,
    rates: Floats2,
    pairs: Floats2,
) -> None:
    """The whitened terms, each block's rate, and the product of each pair of terms."""
    terms, subjects = design.shape
    for term in range(terms):
        for at in range(subjects):
            design[term, at] = term == 0
        for source in range(terms - 1 if term else 0):
            weight, centre = whitener[term - 1, source], mean[source]
            for at in range(subjects):
                design[term, at] += weight * (values[source, at] - centre)
        for at in range(subjects):
            design[term, at] = min(max(design[term, at], -_FARTHEST), _FARTHEST)
        for other in range(term + 1):
            pair = term * (term + 1) // 2 + other
            for at in range(subjects):
                pairs[pair, at] = design[term, at] * design[other, at]
    for block in range(len(rates)):
        for at in range(subjects):
            rates[block, at] = 0
        for term in range(terms):
            weight = parameters[block, term]
            for at in range(subjects):
                rates[block, at] += weight * design[term, at]
        for at in range(subjects):
            rates[block, at] = decay(-min(max(rates[block, at], LOWEST), HIGHEST))[0]


@Kernel
def accumulate_incidence(
    rates: Floats2,
    covariance: Floats2,
    block_at: Ints2,
    block_cause: Ints1,
    form: int,
    summaries: Floats4,
    date: Ints1,
    work: Floats3,
    found: Floats3,
) -> None:
    """Step by step, with the exits as one. Gradients are in the blocks' log rates. The last two start as zeros.

    `summaries` and `date` are an `Outlook`'s, and are empty if there is no cycle.
    """
    causes, subjects = block_at.shape[1], rates.shape[1]
    hazard, error, gradients, by_cause, state = found[:2], found[2:], work[:5], work[5:8], work[8]
    active, incidence, exited, scale, exits = state[0], state[1], state[2], state[3], state[4]
    d_cumulative, d_incidence, d_exited, slope = gradients[0], gradients[1], gradients[2], gradients[3]
    now, now_slope, chances, acting = by_cause[0], by_cause[1], state[5:], 0
    for at in range(subjects):
        active[at] = 1
    for step in range(hazard.shape[1]):
        blocks, before = block_at[min(step, len(block_at) - 1)], max(step - 1, 0)
        for cause in range(causes):
            _average(rates[blocks[cause]], summaries, date, cause, step, by_cause)
            if blocks[cause] == acting:
                if len(date):
                    _add_cycle_error(acting, step, block_cause, summaries, date, gradients[4], covariance)
                acting += 1
        own = now[0]
        for at in range(subjects):
            exits[at] = 0
        for cause in range(1, causes):
            for at in range(subjects):
                exits[at] += now[cause, at]
        _chances(form, own, exits, active, chances)

        # A step's chances fall with every rate already passed, and have their own slopes in the step's rates.
        for block in range(acting):
            for at in range(subjects):
                d_incidence[block, at] -= chances[0, at] * d_cumulative[block, at]
                d_exited[block, at] -= chances[1, at] * d_cumulative[block, at]
        for cause in range(causes):
            block, slopes = blocks[cause], 4 if cause else 2
            for at in range(subjects):
                d_incidence[block, at] += chances[slopes, at] * now_slope[cause, at]
                d_exited[block, at] += chances[slopes + 1, at] * now_slope[cause, at]
                d_cumulative[block, at] += now_slope[cause, at]
        for at in range(subjects):
            incidence[at] += chances[0, at]
            exited[at] += chances[1, at]
            hazard[1, step, at] = hazard[1, before, at] + own[at]
            scale[at] = 1 / hazard[1, step, at]
        for block in range(acting):
            for at in range(subjects):
                slope[block, at] = d_cumulative[block, at] * scale[at]
        _errors(slope, covariance, block_cause[:acting], 0, error[1, step])
        if causes == 1:
            for at in range(subjects):
                hazard[0, step, at], error[0, step, at] = hazard[1, step, at], error[1, step, at]
            continue

        # Near 1, F and its gradient are worked out from what remains.
        for at in range(subjects):
            likely = incidence[at] > 0.5
            rest = active[at] + exited[at] if likely else 1 - incidence[at]
            total = -math.log(rest) if likely else -math.log1p(-incidence[at])
            hazard[0, step, at] = max(total, hazard[0, before, at])
            scale[at] = 1 / (rest * max(hazard[0, step, at], _TINY))
        for block in range(acting):
            for at in range(subjects):
                d_rest = d_exited[block, at] - active[at] * d_cumulative[block, at]
                slope[block, at] = (-d_rest if incidence[at] > 0.5 else d_incidence[block, at]) * scale[at]
        _errors(slope, covariance, block_cause[:acting], causes, error[0, step])


@subroutine
def _average(rates: Floats1, summaries: Floats4, date: Ints1, cause: int, step: int, by_cause: Floats3) -> None:
    """As `Outlook.average`. The rows of `by_cause` are the averaged rate, its slope, and the rates so far."""
    averaged, slope, earlier = by_cause[0, cause], by_cause[1, cause], by_cause[2, cause]
    for at in range(len(rates)):
        averaged[at] = slope[at] = rates[at]
    for at in range(len(date)):
        scaled = min(rates[at] * summaries[0, cause, step, date[at]], _HIGHEST_RATE)
        variance, thinning = summaries[1, cause, step, date[at]], 1 + summaries[2, cause, step, date[at]] * earlier[at]
        spread = variance * scaled / thinning
        averaged[at], slope[at] = math.log1p(spread) / variance, scaled / (thinning * thinning * (1 + spread))
        earlier[at] += scaled


@subroutine
def _add_cycle_error(
    block: int, step: int, block_cause: Ints1, summaries: Floats4, date: Ints1, errors: Floats2, covariance: Floats2
) -> None:
    """What is not known of the cycle's present state moves all of a cause's blocks together."""
    for at in range(len(date)):
        errors[block, at] = summaries[3, block_cause[block], step, date[at]]
    for other in range(block + 1):
        if block_cause[other] == block_cause[block]:
            pair, times = block * (block + 1) // 2 + other, 1 if other == block else 2
            for at in range(len(date)):
                covariance[pair, at] += times * errors[block, at] * errors[other, at]


@subroutine
def _chances(form: int, own: Floats1, exits: Floats1, active: Floats1, chances: Floats2) -> None:
    """Takes `active` through a step. The rows of `chances` are the event's and an exit's, as seen from the landmark;
    then the slopes of those two in the event's rate; and then in an exit's."""
    for at in range(len(own)):
        chances[0, at], chances[1, at] = decay(own[at])
    for at in range(len(own)):
        chances[2, at], chances[3, at] = decay(min(exits[at], _LARGEST_RATE))
    for at in range(len(own)):
        there, no_event, event, no_exit, exit_ = (
            active[at],
            chances[0, at],
            chances[1, at],
            chances[2, at],
            chances[3, at],
        )
        stays = active[at] = there * no_event * no_exit
        if form == _EVENT_FIRST:
            incidence, exited = there * event, there * no_event * exit_
            slopes = there * no_event, -exited, 0.0, stays
        elif form == _EXIT_FIRST:
            incidence, exited = there * no_exit * event, there * exit_
            slopes = stays, 0.0, -incidence, there * no_exit
        else:
            total, gone = own[at] + exits[at], event + no_event * exit_
            exposure = there * gone / total
            # How far into the period its outcomes fall, on average.
            wait = 0.5 - total / 12 if total < 1e-4 else 1 / total - no_event * no_exit / gone
            incidence, exited = exposure * own[at], exposure * exits[at]
            slopes = exposure - incidence * wait, -exited * wait, -incidence * wait, exposure - exited * wait
        chances[0, at], chances[1, at] = incidence, exited
        chances[2, at], chances[3, at], chances[4, at], chances[5, at] = slopes


@subroutine
def _errors(slope: Floats2, covariance: Floats2, block_cause: Ints1, last_cause: int, error: Floats1) -> None:
    """The root of slope' × covariance × slope, over the blocks of the causes up to the last."""
    for block in range(len(block_cause)):
        for other in range(block + 1):
            if max(block_cause[block], block_cause[other]) <= last_cause:
                pair = block * (block + 1) // 2 + other
                for at in range(len(error)):
                    error[at] += slope[block, at] * slope[other, at] * covariance[pair, at]
    for at in range(len(error)):
        error[at] = math.sqrt(max(error[at], 0.0))
