"""Along each drawn path, the sum over unseen jump times: a recursion over cells and the count so far.

In a cell the event has its turn first, then the exits, and then the count may rise by one. With exact times the causes
compete throughout the cell. The innermost loops are over draws, so that they run on vector instructions.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from riskcast.methods.joint.rates import Rates
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Ints1, Kernel, decay, subroutine

# Once nothing more is seen of a count, a higher count that holds less than this share is not followed.
_NEGLIGIBLE = 1e-16
_UNDERFLOW = 1e-280
_LARGEST_RATE, _LARGEST_GAP = 300.0, 700.0


class Course(NamedTuple):
    """What the compiled loops need of `Timelines` and `Rates`."""

    causes: int
    exact_time: bool
    first: Ints1
    cause: Ints1
    closing: Ints1
    start_count: Ints1
    final_count: Ints1
    roof: Ints1
    low: Ints1
    high: Ints1
    exposure: Floats3
    boost: Floats2
    count_term: Floats1

    @classmethod
    def of(cls, structure: Structure, timelines: Timelines, rates: Rates) -> Self:
        known: dict[str, Any] = vars(rates) | vars(timelines) | {"first": timelines.first}
        return cls(structure.causes, structure.exact_time, *(known[name] for name in cls._fields[2:]))


class _Trail(NamedTuple):
    """What a forward pass leaves for the backward one: by node, then by count if need be, then by draw."""

    top: Ints1
    """The highest count followed."""
    log_scale: Floats2
    """The log chance of reaching the node in agreement with the sightings; right from the closing cell on."""
    mass: Floats3
    """Given that, the chance of each count."""
    rescale: Floats2
    """What made the next node's masses add up to 1."""
    still: Floats3
    jump: Floats3
    """The chances of staying active, relative to the safest count, without and with a jump."""
    closes: Floats3
    """The share of the likelihood in which the outcome comes here."""
    onward: Floats2
    """By count and draw, at the node that the backward pass has reached: times `mass`, the share of the likelihood
    that runs through there."""
    scratch: Floats2

    @classmethod
    def of(cls, course: Course) -> Self:
        shape = nodes, counts, draws = np.diff(course.first).max(), course.high.max() + 2, course.exposure.shape[2]
        (mass, still, jump, closes), (log_scale, rescale) = np.empty((4, *shape)), np.empty((2, nodes, draws))
        onward, scratch = np.empty((counts, draws)), np.empty((2, draws))
        return cls(np.zeros(nodes, np.int64), log_scale, mass, rescale, still, jump, closes, onward, scratch)


def log_likelihoods(course: Course) -> tuple[Floats, Floats, Floats]:
    """By subject, averaged over the draws; its gradient in each log exposure; and in the count's effects."""
    subjects, (_, rates, draws) = len(course.cause), course.exposure.shape
    values, d_log_rate, d_count = np.empty(subjects), np.zeros_like(course.exposure), np.zeros((subjects, rates, draws))
    both_passes(course, _Trail.of(course), values, d_log_rate, d_count)
    return values - math.log(draws), d_log_rate, d_count @ np.ones(draws)


def states_at(course: Course, cells: Ints) -> Floats:
    """Subjects by counts by draws: the chance of each, given the sightings and being active after so many cells."""
    states = np.zeros((len(cells), course.high.max() + 1, course.exposure.shape[2]))
    forward_pass(course, _Trail.of(course), cells, states)
    return states


@Kernel
def both_passes(course: Course, trail: _Trail, values: Floats1, d_log_rate: Floats3, d_count: Floats3) -> None:
    for subject in range(len(values)):
        closed = course.cause[subject] >= 0
        last = course.first[subject + 1] - course.first[subject] - 1 - closed
        _advance(course, trail, subject, last, course.closing[subject])
        values[subject] = _close(course, trail, subject, last) if closed else _weigh_draws(trail.log_scale, last)
        _retreat(course, trail, subject, last, d_log_rate, d_count)


@Kernel
def forward_pass(course: Course, trail: _Trail, cells: Ints1, states: Floats3) -> None:
    for subject in range(len(cells)):
        last = cells[subject]
        _advance(course, trail, subject, last, last)
        _weigh_draws(trail.log_scale, last)
        for count in range(course.low[course.first[subject] + last], trail.top[last] + 1):
            for draw in range(states.shape[2]):
                states[subject, count, draw] = trail.log_scale[last, draw] * trail.mass[last, count, draw]


@subroutine
def _advance(course: Course, trail: _Trail, subject: int, last: int, closing: int) -> None:
    """The forward pass, up to the node `last`."""
    top, log_scale, mass, rescale, still, jump, _, _, scratch = trail
    start, causes, base = course.first[subject], course.causes, course.start_count[subject]
    exposure, boost, low, high, draws = course.exposure, course.boost, course.low, course.high, mass.shape[2]
    last_sighting, roof = low[course.first[subject + 1] - 1], course.roof[subject]
    least, unlogged = scratch[0], scratch[1]
    for draw in range(draws):
        mass[0, 0, draw], log_scale[0, draw], unlogged[draw] = 1.0, 0.0, 1.0
    for cell in range(last):
        node = start + cell
        for draw in range(draws):
            least[draw], rescale[cell, draw], mass[cell + 1, low[node], draw] = math.inf, 0.0, 0.0
        for count in range(low[node], top[cell] + 1):
            for cause in range(causes):
                factor = boost[base + count, cause]
                for draw in range(draws):
                    before = still[cell, count, draw] if cause else 0.0
                    still[cell, count, draw] = before + exposure[node, cause, draw] * factor
            for draw in range(draws):
                least[draw] = min(least[draw], still[cell, count, draw])
        for count in range(low[node], top[cell] + 1):
            for draw in range(draws):
                still[cell, count, draw] = decay(min(still[cell, count, draw] - least[draw], _LARGEST_RATE))[0]
                jump[cell, count, draw] = 0.0
            factor = boost[base + count, -1]
            for draw in range(draws if count < roof else 0):
                stays, jumps = decay(min(exposure[node, causes, draw] * factor, _LARGEST_RATE))
                jump[cell, count, draw] = still[cell, count, draw] * jumps
                still[cell, count, draw] *= stays
            for draw in range(draws):
                mass[cell + 1, count, draw] += mass[cell, count, draw] * still[cell, count, draw]
            for draw in range(draws):
                mass[cell + 1, count + 1, draw] = mass[cell, count, draw] * jump[cell, count, draw]

        highest = min(top[cell] + 1, high[node + 1])
        for count in range(low[node + 1], highest + 1):
            for draw in range(draws):
                rescale[cell, draw] += mass[cell + 1, count, draw]
        for draw in range(draws):
            kept = rescale[cell, draw] if rescale[cell, draw] > _UNDERFLOW else 0.0
            rescale[cell, draw], unlogged[draw] = 1 / kept if kept else 0.0, unlogged[draw] * kept
        for count in range(low[node + 1], highest + 1):
            for draw in range(draws):
                mass[cell + 1, count, draw] *= rescale[cell, draw]
        due = cell + 1 >= closing
        for draw in range(draws):
            log_scale[cell + 1, draw] = log_scale[cell, draw] - least[draw]
            due |= unlogged[draw] < 1e-20
        for draw in range(draws if due else 0):
            log_scale[cell + 1, draw], unlogged[draw] = log_scale[cell + 1, draw] + math.log(unlogged[draw]), 1.0
        matters = highest <= last_sighting
        for draw in range(0 if matters else draws):
            matters |= mass[cell + 1, highest, draw] >= _NEGLIGIBLE
        top[cell + 1] = highest if matters else highest - 1


@subroutine
def _close(course: Course, trail: _Trail, subject: int, last: int) -> float:
    """The log chance of the outcome, summed over the draws, and the cells and counts at which it may have come."""
    start, cause, base = course.first[subject], course.cause[subject], course.start_count[subject]
    exposure, boost, closes, final = course.exposure, course.boost, trail.closes, course.final_count[subject]
    largest, total = -math.inf, 0.0
    for cell in range(course.closing[subject], last + 1):
        for count in range(max(course.low[start + cell], final), trail.top[cell] + 1):
            for draw in range(closes.shape[2]):
                own = exposure[start + cell, cause, draw] * boost[base + count, cause]
                chance = trail.mass[cell, count, draw] * (own if course.exact_time else -math.expm1(-own))
                closes[cell, count, draw] = trail.log_scale[cell, draw] + math.log(chance)
                for other in range(course.causes if course.exact_time else cause):
                    closes[cell, count, draw] -= exposure[start + cell, other, draw] * boost[base + count, other]
                largest = max(largest, closes[cell, count, draw])
    for cell in range(course.closing[subject], last + 1):
        for count in range(max(course.low[start + cell], final), trail.top[cell] + 1):
            for draw in range(closes.shape[2]):
                closes[cell, count, draw] = decay(min(largest - closes[cell, count, draw], _LARGEST_GAP))[0]
                total += closes[cell, count, draw]
    for cell in range(course.closing[subject], last + 1):
        for count in range(course.low[start + cell], trail.top[cell] + 1):
            for draw in range(closes.shape[2]):
                closes[cell, count, draw] = closes[cell, count, draw] / total if count >= final else 0.0
    return largest + math.log(total)


@subroutine
def _retreat(course: Course, trail: _Trail, subject: int, last: int, d_log_rate: Floats, d_count: Floats) -> None:
    """The backward pass."""
    top, log_scale, mass, rescale, still, jump, closes, onward, scratch = trail
    start, causes, base = course.first[subject], course.causes, course.start_count[subject]
    exposure, boost, low, draws = course.exposure, course.boost, course.low, mass.shape[2]
    cause, closing, roof = course.cause[subject], course.closing[subject], course.roof[subject]
    passing, by_jump = scratch[0], scratch[1]
    for count in range(top[last] + 1):
        for draw in range(draws):
            onward[count, draw] = log_scale[last, draw] if cause < 0 else 0.0
    for cell in range(last, -1, -1):
        node = start + cell
        for count in range(low[node], top[cell] + 1 if cell < last else 0):
            same_fits, higher_fits = low[node + 1] <= count <= top[cell + 1], count < top[cell + 1]
            for draw in range(draws):
                here, stays = mass[cell, count, draw], still[cell, count, draw] * rescale[cell, draw]
                same, higher = (
                    onward[count, draw] if same_fits else 0.0,
                    onward[count + 1, draw] if higher_fits else 0.0,
                )
                carried = stays * same + jump[cell, count, draw] * rescale[cell, draw] * higher
                carried = carried if here > _UNDERFLOW else 0.0
                passing[draw], by_jump[draw], onward[count, draw] = (
                    here * carried,
                    here * stays * (higher - same),
                    carried,
                )
            term = course.count_term[base + count]
            for at in range(causes + (count < roof)):
                factor = boost[base + count, at]
                for draw in range(draws):
                    rate = exposure[node, at, draw] * factor
                    slope = -rate * passing[draw] if at < causes else rate * by_jump[draw] * (rate < _LARGEST_RATE)
                    d_log_rate[node, at, draw] += slope
                    d_count[subject, at, draw] += slope * term
        for count in range(low[node], top[cell] + 1 if cause >= 0 and cell >= closing else 0):
            for draw in range(draws):
                share = closes[cell, count, draw]
                if share > _UNDERFLOW:
                    onward[count, draw] += share / mass[cell, count, draw]
                    for at in range(causes if course.exact_time else cause + 1):
                        rate = exposure[node, at, draw] * boost[base + count, at]
                        slope = (at == cause) - rate if course.exact_time or at < cause else rate / math.expm1(rate)
                        d_log_rate[node, at, draw] += share * slope
                        d_count[subject, at, draw] += share * slope * course.count_term[base + count]


@subroutine
def _weigh_draws(log_scale: Floats, node: int) -> float:
    """Turn a node's log chances into shares, in place, and return the log of their sum."""
    largest, total, draws = -math.inf, 0.0, log_scale.shape[1]
    for draw in range(draws):
        largest = max(largest, log_scale[node, draw])
    for draw in range(draws):
        log_scale[node, draw] = decay(min(largest - log_scale[node, draw], _LARGEST_GAP))[0]
        total += log_scale[node, draw]
    for draw in range(draws):
        log_scale[node, draw] /= total
    return largest + math.log(total)
