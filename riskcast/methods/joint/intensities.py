"""The hazards and the count's intensity on each interval of the grid, and the chain rule back to the parameters."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Ints1, Ints2, Kernel, decay

# Log rates are clipped to this, so that the product of two rates cannot overflow.
_LARGEST_LOG = 200.0


@dataclass(frozen=True)
class Intensities:
    """An interval's cumulative intensity is `integrated` times the `count_ratio` of the count at its start."""

    integrated: Floats
    """Grid points by rates by draws: the rate times the interval's length, without the count's effect."""
    count_ratio: Floats
    """Counts by rates: the hazard ratio of each count."""
    count_term: Floats
    """The standardised term at each count."""

    @classmethod
    def of(cls, structure: Structure, timelines: Timelines, parameters: Floats, paths: Paths) -> Self:
        effects, by_role = parameters[structure.effects].T, structure.by_role
        stepwise = (parameters[timelines.piece] + timelines.external @ effects[by_role["external"]])[..., None]
        for at, markov in paths.markov.items():
            stepwise = stepwise + markov.values[:, None] * effects[at, :, None]
        level = np.repeat((timelines.constants @ effects[by_role["constant"]])[..., None], paths.draws, axis=2)
        slope = np.zeros_like(level)
        if paths.linear:
            level += effects[list(paths.linear)].T @ np.stack(
                [each.intercept for each in paths.linear.values()], axis=1
            )
            slope += effects[list(paths.linear)].T @ np.stack([each.slope for each in paths.linear.values()], axis=1)
        integrated = np.empty((*timelines.piece.shape, paths.draws))
        integrate_intensities(timelines.first, timelines.midpoint, timelines.length, stepwise, level, slope, integrated)
        count_term = structure.count_term(int((timelines.start_count + timelines.max_count).max()))
        by_count = np.outer(count_term, effects[by_role["count"]].sum(axis=0))
        return cls(integrated, np.exp(np.clip(by_count, -_LARGEST_LOG, _LARGEST_LOG)), count_term)


def scores(
    structure: Structure, timelines: Timelines, parameters: Floats, paths: Paths, d_log_rate: Floats, d_count: Floats
) -> Floats:
    """Each subject's score, as subjects by parameters.

    `d_log_rate` is the gradient in the log rates, shaped like `Intensities.integrated`. `d_count` is the gradient in
    the count's effects, as subjects by rates.
    """
    subjects = len(timelines)
    rates = len(structure.rates)
    at_effect = structure.effects
    by_role = structure.by_role
    effects = parameters[at_effect]
    d_level, d_slope = np.zeros((2, subjects, rates, paths.draws))
    scores = np.zeros((structure.size, subjects))
    of_series = at_effect.take(by_role["external"], axis=1)
    sum_gradients(
        timelines.first,
        timelines.midpoint,
        timelines.piece,
        timelines.external,
        of_series,
        d_log_rate,
        d_level,
        d_slope,
        scores,
    )

    by_rate = (d_level @ np.ones(paths.draws)).T
    scores[at_effect[:, by_role["constant"]]] = by_rate[:, None] * timelines.constants.T
    scores[at_effect[:, by_role["count"]]] = d_count.T[:, None]
    for at, linear in paths.linear.items():
        scores[at_effect[:, at]] = (
            np.vecdot(d_level, linear.intercept[:, None]) + np.vecdot(d_slope, linear.slope[:, None])
        ).T
        scores[structure.path_parameters[at]] = linear.scores(effects[:, at] @ d_level, effects[:, at] @ d_slope).T
    for at, markov in paths.markov.items():
        scores[at_effect[:, at]] = np.add.reduceat(
            np.vecdot(d_log_rate, markov.values[:, None]), timelines.first[:-1]
        ).T
        scores[structure.path_parameters[at]] = markov.scores(effects[:, at] @ d_log_rate, timelines).T
    return scores.T


@Kernel
def integrate_intensities(
    first: Ints1,
    midpoint: Floats1,
    length: Floats1,
    stepwise: Floats3,
    level: Floats3,
    slope: Floats3,
    integrated: Floats3,
) -> None:
    """Fills `integrated` with length × exp(stepwise + level + slope × midpoint).

    `stepwise` may have only one draw, which then serves for all.
    """
    subjects, rates, draws = level.shape
    varies = stepwise.shape[2] > 1
    for subject in range(subjects):
        for point in range(first[subject], first[subject + 1]):
            for at in range(rates):
                common, time, periods = stepwise[point, at, 0], midpoint[point], length[point]
                for draw in range(draws):
                    log_rate = level[subject, at, draw] + slope[subject, at, draw] * time
                    integrated[point, at, draw] = log_rate + (stepwise[point, at, draw] if varies else common)
                for draw in range(draws):
                    bounded = min(max(integrated[point, at, draw], -_LARGEST_LOG), _LARGEST_LOG)
                    integrated[point, at, draw] = decay(-bounded)[0] * periods


@Kernel
def sum_gradients(
    first: Ints1,
    midpoint: Floats1,
    piece: Ints2,
    external: Floats2,
    of_series: Ints2,
    d_log_rate: Floats3,
    d_level: Floats3,
    d_slope: Floats3,
    scores: Floats2,
) -> None:
    """Sums `d_log_rate` over each subject's grid points.

    That gives `d_level` and `d_slope`, as subjects by rates by draws, and the rows of `scores` for the baseline pieces
    and for the effects of the external covariates.
    """
    subjects, rates, draws = d_level.shape
    for subject in range(subjects):
        for point in range(first[subject], first[subject + 1]):
            for at in range(rates):
                time, total = midpoint[point], 0.0
                for draw in range(draws):
                    d_level[subject, at, draw] += d_log_rate[point, at, draw]
                    d_slope[subject, at, draw] += d_log_rate[point, at, draw] * time
                for draw in range(draws):
                    total += d_log_rate[point, at, draw]
                scores[piece[point, at], subject] += total
                for series in range(external.shape[1]):
                    scores[of_series[at, series], subject] += total * external[point, series]
