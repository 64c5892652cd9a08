"""The forward-backward recursion that sums over the count's unobserved jump times, along each drawn path.

As in a hidden Markov model, the state is the count so far. With grouped times, the event can happen first in an
interval, then each exit, and then the count can rise by one. With exact times the causes compete throughout the
interval. The innermost loops are over draws, so that they run on vector instructions.
"""

import math

import numpy as np

from riskcast.methods.joint.recursion_arrays import RecursionInputs, RecursionWorkspace
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats3, Ints1, Kernel, decay, subroutine

# After the last observation of a count, a higher count with less probability than this is not followed.
_NEGLIGIBLE = 1e-16
_UNDERFLOW = 1e-280
_LARGEST_RATE, _LARGEST_GAP = 300.0, 700.0


def log_likelihoods(inputs: RecursionInputs) -> tuple[Floats, Floats, Floats]:
    """Each subject's log likelihood, averaged over the draws, and its gradients in the log rates and in the count's
    effects."""
    subjects = len(inputs.cause)
    _, rates, draws = inputs.integrated.shape
    values = np.empty(subjects)
    d_log_rate = np.zeros_like(inputs.integrated)
    d_count = np.zeros((subjects, rates, draws))
    forward_backward(inputs, RecursionWorkspace.of(inputs), values, d_log_rate, d_count)
    return values - math.log(draws), d_log_rate, d_count @ np.ones(draws)


def states_at(inputs: RecursionInputs, intervals: Ints) -> Floats:
    """The filtered state, as subjects by counts by draws.

    It is the probability of each count and draw, given the observations and being active after so many `intervals`.
    """
    states = np.zeros((len(intervals), inputs.high.max() + 1, inputs.integrated.shape[2]))
    forward_pass(inputs, RecursionWorkspace.of(inputs), intervals, states)
    return states


@Kernel
def forward_backward(
    inputs: RecursionInputs, work: RecursionWorkspace, values: Floats1, d_log_rate: Floats3, d_count: Floats3
) -> None:
    for subject in range(len(values)):
        has_outcome = inputs.cause[subject] >= 0
        intervals = inputs.first[subject + 1] - inputs.first[subject] - 1
        last = intervals - 1 if has_outcome else intervals
        _forward(inputs, work, subject, last, inputs.outcome_from[subject])
        if has_outcome:
            values[subject] = _outcome_likelihood(inputs, work, subject, last)
        else:
            values[subject] = _weigh_draws(work.log_scale, last)
        _backward(inputs, work, subject, last, d_log_rate, d_count)


@Kernel
def forward_pass(inputs: RecursionInputs, work: RecursionWorkspace, intervals: Ints1, states: Floats3) -> None:
    for subject in range(len(intervals)):
        last = intervals[subject]
        _forward(inputs, work, subject, last, last)
        _weigh_draws(work.log_scale, last)
        for count in range(inputs.low[inputs.first[subject] + last], work.top[last] + 1):
            for draw in range(states.shape[2]):
                states[subject, count, draw] = work.log_scale[last, draw] * work.mass[last, count, draw]


@subroutine
def _forward(inputs: RecursionInputs, work: RecursionWorkspace, subject: int, last: int, outcome_from: int) -> None:
    """One subject's forward pass, up to the grid point `last`."""
    top, log_scale, mass, rescale, no_jump, jump, _, _, scratch = work
    start = inputs.first[subject]
    causes = inputs.causes
    base = inputs.start_count[subject]
    integrated = inputs.integrated
    count_ratio = inputs.count_ratio
    low = inputs.low
    high = inputs.high
    draws = mass.shape[2]
    last_observed = low[inputs.first[subject + 1] - 1]
    max_count = inputs.max_count[subject]
    least_hazard, pending_scale = scratch[0], scratch[1]
    for draw in range(draws):
        mass[0, 0, draw], log_scale[0, draw], pending_scale[draw] = 1.0, 0.0, 1.0
    for interval in range(last):
        point = start + interval
        for draw in range(draws):
            least_hazard[draw] = math.inf
            rescale[interval, draw] = 0.0
            mass[interval + 1, low[point], draw] = 0.0
        # `no_jump` first holds the total hazard. The least is factored out, so that the rest cannot all underflow.
        for count in range(low[point], top[interval] + 1):
            for cause in range(causes):
                factor = count_ratio[base + count, cause]
                for draw in range(draws):
                    before = no_jump[interval, count, draw] if cause else 0.0
                    no_jump[interval, count, draw] = before + integrated[point, cause, draw] * factor
            for draw in range(draws):
                least_hazard[draw] = min(least_hazard[draw], no_jump[interval, count, draw])
        for count in range(low[point], top[interval] + 1):
            for draw in range(draws):
                excess = min(no_jump[interval, count, draw] - least_hazard[draw], _LARGEST_RATE)
                no_jump[interval, count, draw] = decay(excess)[0]
                jump[interval, count, draw] = 0.0
            factor = count_ratio[base + count, -1]
            if count < max_count:
                for draw in range(draws):
                    stays, jumps = decay(min(integrated[point, causes, draw] * factor, _LARGEST_RATE))
                    jump[interval, count, draw] = no_jump[interval, count, draw] * jumps
                    no_jump[interval, count, draw] *= stays
            for draw in range(draws):
                mass[interval + 1, count, draw] += mass[interval, count, draw] * no_jump[interval, count, draw]
            for draw in range(draws):
                mass[interval + 1, count + 1, draw] = mass[interval, count, draw] * jump[interval, count, draw]

        # Keep the counts that agree with the observations, and normalise them.
        highest = min(top[interval] + 1, high[point + 1])
        for count in range(low[point + 1], highest + 1):
            for draw in range(draws):
                rescale[interval, draw] += mass[interval + 1, count, draw]
        for draw in range(draws):
            kept = rescale[interval, draw] if rescale[interval, draw] > _UNDERFLOW else 0.0
            rescale[interval, draw] = 1 / kept if kept else 0.0
            pending_scale[draw] *= kept
        for count in range(low[point + 1], highest + 1):
            for draw in range(draws):
                mass[interval + 1, count, draw] *= rescale[interval, draw]
        # A log is slow, so the normalising constants are multiplied up until they are needed or near underflow.
        due = interval + 1 >= outcome_from
        for draw in range(draws):
            log_scale[interval + 1, draw] = log_scale[interval, draw] - least_hazard[draw]
            due |= pending_scale[draw] < 1e-20
        if due:
            for draw in range(draws):
                log_scale[interval + 1, draw] += math.log(pending_scale[draw])
                pending_scale[draw] = 1.0
        matters = highest <= last_observed
        if not matters:
            for draw in range(draws):
                matters |= mass[interval + 1, highest, draw] >= _NEGLIGIBLE
        top[interval + 1] = highest if matters else highest - 1


@subroutine
def _outcome_likelihood(inputs: RecursionInputs, work: RecursionWorkspace, subject: int, last: int) -> float:
    """The log probability of the outcome, summed over the draws and over the intervals and counts at which it can have
    come. Also fills `outcome_share`."""
    start = inputs.first[subject]
    cause = inputs.cause[subject]
    base = inputs.start_count[subject]
    integrated = inputs.integrated
    count_ratio = inputs.count_ratio
    outcome_share = work.outcome_share
    final = inputs.final_count[subject]
    largest, total = -math.inf, 0.0
    for interval in range(inputs.outcome_from[subject], last + 1):
        for count in range(max(inputs.low[start + interval], final), work.top[interval] + 1):
            for draw in range(outcome_share.shape[2]):
                own = integrated[start + interval, cause, draw] * count_ratio[base + count, cause]
                chance = work.mass[interval, count, draw] * (own if inputs.exact_time else -math.expm1(-own))
                outcome_share[interval, count, draw] = work.log_scale[interval, draw] + math.log(chance)
                for other in range(inputs.causes if inputs.exact_time else cause):
                    outcome_share[interval, count, draw] -= (
                        integrated[start + interval, other, draw] * count_ratio[base + count, other]
                    )
                largest = max(largest, outcome_share[interval, count, draw])
    for interval in range(inputs.outcome_from[subject], last + 1):
        for count in range(max(inputs.low[start + interval], final), work.top[interval] + 1):
            for draw in range(outcome_share.shape[2]):
                gap = min(largest - outcome_share[interval, count, draw], _LARGEST_GAP)
                outcome_share[interval, count, draw] = decay(gap)[0]
                total += outcome_share[interval, count, draw]
    for interval in range(inputs.outcome_from[subject], last + 1):
        for count in range(inputs.low[start + interval], work.top[interval] + 1):
            for draw in range(outcome_share.shape[2]):
                outcome_share[interval, count, draw] = (
                    outcome_share[interval, count, draw] / total if count >= final else 0.0
                )
    return largest + math.log(total)


@subroutine
def _backward(
    inputs: RecursionInputs, work: RecursionWorkspace, subject: int, last: int, d_log_rate: Floats, d_count: Floats
) -> None:
    """One subject's backward pass, which adds its gradients to `d_log_rate` and `d_count`."""
    top, log_scale, mass, rescale, no_jump, jump, outcome_share, backward, scratch = work
    start = inputs.first[subject]
    causes = inputs.causes
    base = inputs.start_count[subject]
    integrated = inputs.integrated
    count_ratio = inputs.count_ratio
    low = inputs.low
    draws = mass.shape[2]
    cause = inputs.cause[subject]
    outcome_from = inputs.outcome_from[subject]
    max_count = inputs.max_count[subject]
    passing, by_jump = scratch[0], scratch[1]
    for count in range(top[last] + 1):
        for draw in range(draws):
            backward[count, draw] = log_scale[last, draw] if cause < 0 else 0.0
    for interval in range(last, -1, -1):
        point = start + interval
        # The subject stays active through the interval, which it does in every one but the last.
        for count in range(low[point], top[interval] + 1 if interval < last else 0):
            same_fits = low[point + 1] <= count <= top[interval + 1]
            higher_fits = count < top[interval + 1]
            for draw in range(draws):
                here = mass[interval, count, draw]
                stays = no_jump[interval, count, draw] * rescale[interval, draw]
                same = backward[count, draw] if same_fits else 0.0
                higher = backward[count + 1, draw] if higher_fits else 0.0
                carried = stays * same + jump[interval, count, draw] * rescale[interval, draw] * higher
                carried = carried if here > _UNDERFLOW else 0.0
                passing[draw] = here * carried
                by_jump[draw] = here * stays * (higher - same)
                backward[count, draw] = carried
            term = inputs.count_term[base + count]
            for at in range(causes + 1 if count < max_count else causes):
                factor = count_ratio[base + count, at]
                for draw in range(draws):
                    rate = integrated[point, at, draw] * factor
                    slope = -rate * passing[draw] if at < causes else rate * by_jump[draw] * (rate < _LARGEST_RATE)
                    d_log_rate[point, at, draw] += slope
                    d_count[subject, at, draw] += slope * term
        if cause < 0 or interval < outcome_from:
            continue
        # The outcome falls in the interval.
        for count in range(low[point], top[interval] + 1):
            for draw in range(draws):
                share = outcome_share[interval, count, draw]
                if share > _UNDERFLOW:
                    backward[count, draw] += share / mass[interval, count, draw]
                    for at in range(causes if inputs.exact_time else cause + 1):
                        rate = integrated[point, at, draw] * count_ratio[base + count, at]
                        slope = (at == cause) - rate if inputs.exact_time or at < cause else rate / math.expm1(rate)
                        d_log_rate[point, at, draw] += share * slope
                        d_count[subject, at, draw] += share * slope * inputs.count_term[base + count]


@subroutine
def _weigh_draws(log_scale: Floats, point: int) -> float:
    """Turns the draws' log probabilities at a point into weights, in place. Returns the log of their sum."""
    largest, total, draws = -math.inf, 0.0, log_scale.shape[1]
    for draw in range(draws):
        largest = max(largest, log_scale[point, draw])
    for draw in range(draws):
        log_scale[point, draw] = decay(min(largest - log_scale[point, draw], _LARGEST_GAP))[0]
        total += log_scale[point, draw]
    for draw in range(draws):
        log_scale[point, draw] /= total
    return largest + math.log(total)
