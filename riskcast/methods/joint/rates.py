"""Parameters and paths as each cell's rates, and the chain rule back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats
from riskcast.numerics.kernels import Floats1, Floats2, Floats3, Ints1, Ints2, Kernel, decay

# Two such factors multiply without overflow.
_LARGEST_LOG = 200.0


@dataclass(frozen=True)
class Rates:
    """A cell's expected number of strikes is its `exposure` times the `boost` of the count at its start."""

    exposure: Floats
    """Nodes by rates by draws."""
    boost: Floats
    """Counts by rates."""
    count_term: Floats

    @classmethod
    def of(cls, structure: Structure, timelines: Timelines, parameters: Floats, paths: Paths) -> Self:
        effects, place = parameters[structure.effects].T, structure.place
        stepwise = (parameters[timelines.piece] + timelines.external @ effects[place["external"]])[..., None]
        for at, walks in paths.walks.items():
            stepwise = stepwise + walks.values[:, None] * effects[at, :, None]
        level = np.repeat((timelines.constants @ effects[place["constant"]])[..., None], paths.draws, axis=2)
        slope = np.zeros_like(level)
        if paths.lines:
            level += effects[list(paths.lines)].T @ np.stack([each.intercept for each in paths.lines.values()], axis=1)
            slope += effects[list(paths.lines)].T @ np.stack([each.slope for each in paths.lines.values()], axis=1)
        exposure = np.empty((*timelines.piece.shape, paths.draws))
        expose(timelines.first, timelines.moment, timelines.length, stepwise, level, slope, exposure)
        count_term = structure.count_term(int((timelines.start_count + timelines.roof).max()))
        by_count = np.outer(count_term, effects[place["count"]].sum(axis=0))
        return cls(exposure, np.exp(np.clip(by_count, -_LARGEST_LOG, _LARGEST_LOG)), count_term)


def scores(
    structure: Structure, timelines: Timelines, parameters: Floats, paths: Paths, d_log_rate: Floats, d_count: Floats
) -> Floats:
    """Subjects by parameters, from gradients in the log rates (as `exposure`) and the count's effects (by subject)."""
    subjects, rates, at_effect, place = len(timelines), len(structure.rates), structure.effects, structure.place
    effects, (d_level, d_slope) = parameters[at_effect], np.zeros((2, subjects, rates, paths.draws))
    scores, of_series = np.zeros((structure.size, subjects)), at_effect.take(place["external"], axis=1)
    gather(
        timelines.first,
        timelines.moment,
        timelines.piece,
        timelines.external,
        of_series,
        d_log_rate,
        d_level,
        d_slope,
        scores,
    )

    by_rate = (d_level @ np.ones(paths.draws)).T
    scores[at_effect[:, place["constant"]]] = by_rate[:, None] * timelines.constants.T
    scores[at_effect[:, place["count"]]] = d_count.T[:, None]
    for at, lines in paths.lines.items():
        scores[at_effect[:, at]] = (
            np.vecdot(d_level, lines.intercept[:, None]) + np.vecdot(d_slope, lines.slope[:, None])
        ).T
        scores[structure.own[at]] = lines.scores(effects[:, at] @ d_level, effects[:, at] @ d_slope).T
    for at, walks in paths.walks.items():
        scores[at_effect[:, at]] = np.add.reduceat(np.vecdot(d_log_rate, walks.values[:, None]), timelines.first[:-1]).T
        scores[structure.own[at]] = walks.scores(effects[:, at] @ d_log_rate, timelines).T
    return scores.T


@Kernel
def expose(
    first: Ints1, moment: Floats1, length: Floats1, stepwise: Floats3, level: Floats3, slope: Floats3, exposure: Floats3
) -> None:
    """length × exp(stepwise + level + slope × moment). `stepwise` may have one draw, which then serves for all."""
    (subjects, rates, draws), varies = level.shape, stepwise.shape[2] > 1
    for subject in range(subjects):
        for node in range(first[subject], first[subject + 1]):
            for at in range(rates):
                common, time, periods = stepwise[node, at, 0], moment[node], length[node]
                for draw in range(draws):
                    log_rate = level[subject, at, draw] + slope[subject, at, draw] * time
                    exposure[node, at, draw] = log_rate + (stepwise[node, at, draw] if varies else common)
                for draw in range(draws):
                    bounded = min(max(exposure[node, at, draw], -_LARGEST_LOG), _LARGEST_LOG)
                    exposure[node, at, draw] = decay(-bounded)[0] * periods


@Kernel
def gather(
    first: Ints1,
    moment: Floats1,
    piece: Ints2,
    external: Floats2,
    of_series: Ints2,
    d_log_rate: Floats3,
    d_level: Floats3,
    d_slope: Floats3,
    scores: Floats2,
) -> None:
    """Sums over each subject's nodes: the gradients in the level and slope of each log rate, as subjects by rates by
    draws; and the rows of `scores` for the baselines' pieces and for the series' effects."""
    subjects, rates, draws = d_level.shape
    for subject in range(subjects):
        for node in range(first[subject], first[subject + 1]):
            for at in range(rates):
                time, total = moment[node], 0.0
                for draw in range(draws):
                    d_level[subject, at, draw] += d_log_rate[node, at, draw]
                    d_slope[subject, at, draw] += d_log_rate[node, at, draw] * time
                for draw in range(draws):
                    total += d_log_rate[node, at, draw]
                scores[piece[node, at], subject] += total
                for series in range(external.shape[1]):
                    scores[of_series[at, series], subject] += total * external[node, series]
