"""Simulates paths, jumps and outcomes from given random numbers, as the paper's algorithms 1 to 4 do.

An event happens when its cumulative hazard passes an exponential threshold. So with the same random numbers, a small
change in the parameters changes few histories, which the kernel estimator relies on.
"""

import math
from typing import NamedTuple

import numpy as np

from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Ints1, Ints2, Kernel

_LARGEST_LOG_RATE = 600.0


class LogHazards(NamedTuple):
    """The parts that add up to the log rate per step, for each cause and then for the count."""

    stepwise: Floats3
    """Subjects, or one row for all, by steps by rates."""
    level: Floats2
    """Subjects by rates."""
    slope: Floats2
    """Subjects by rates, per step. It is taken at the middle of each step."""
    by_count: Floats2
    """Counts by rates."""
    start_count: Ints1


def linear_paths(means: Floats, sds: Floats, correlation: float, normals: Floats) -> Floats:
    """Correlated normal intercepts and slopes, as 2 by subjects."""
    mixed = np.array([normals[0], correlation * normals[0] + math.sqrt(1 - correlation**2) * normals[1]])
    return np.asarray(means[:, None] + sds[:, None] * mixed)


def revert(value: Floats, reversion: float | Floats, normals: Floats) -> Floats:
    """Moves a standard Ornstein-Uhlenbeck path on by one wait. `reversion` is its rate times that wait."""
    return np.asarray(np.exp(-reversion) * value + np.sqrt(-np.expm1(-2 * reversion)) * normals)


def markov_paths(reversion: float, normals: Floats) -> Floats:
    """Standard Ornstein-Uhlenbeck paths at the start of each step, as steps by subjects."""
    path = normals.copy()
    for step in range(1, len(path)):
        path[step] = revert(path[step - 1], reversion, normals[step])
    return path


def simulate_outcomes(
    log_hazards: LogHazards, thresholds: Floats, waits: Floats, exact_time: bool
) -> tuple[Floats, Ints, Ints]:
    """Each subject's end in steps (infinite if it has none), its cause, and its count at the start of each step.

    `thresholds` is subjects by causes, and `waits` subjects by jumps; both are standard exponential.
    """
    subjects = len(thresholds)
    _, steps, rates = log_hazards.stepwise.shape
    end = np.full(subjects, np.inf)
    cause = np.full(subjects, -1, dtype=np.int64)
    counts = np.empty((subjects, steps + 1), dtype=np.int64)
    draw_events(log_hazards, thresholds, waits, exact_time, np.empty(rates), end, cause, counts)
    return end, cause, counts


@Kernel
def draw_events(
    log_hazards: LogHazards,
    thresholds: Floats2,
    waits: Floats2,
    exact_time: bool,
    total: Floats1,
    end: Floats1,
    cause: Ints1,
    counts: Ints2,
) -> None:
    subjects, causes = thresholds.shape
    _, steps, rates = log_hazards.stepwise.shape
    for subject in range(subjects):
        for at in range(rates):
            total[at] = 0.0
        count = log_hazards.start_count[subject]
        row = subject if len(log_hazards.stepwise) > 1 else 0
        counts[subject, 0] = count
        for step in range(steps):
            for at in range(rates):
                line = log_hazards.level[subject, at] + log_hazards.slope[subject, at] * (step + 0.5)
                rate = math.exp(
                    min(log_hazards.stepwise[row, step, at] + line + log_hazards.by_count[count, at], _LARGEST_LOG_RATE)
                )
                if at < causes and total[at] + rate > thresholds[subject, at]:
                    moment = step + ((thresholds[subject, at] - total[at]) / rate if exact_time else 1.0)
                    if moment < end[subject]:
                        end[subject], cause[subject] = moment, at
                total[at] += rate
            if cause[subject] >= 0:
                for later in range(step + 1, steps + 1):
                    counts[subject, later] = count
                break
            if rates > causes and total[causes] > waits[subject, count - counts[subject, 0]]:
                count, total[causes] = count + 1, 0
            counts[subject, step + 1] = count
