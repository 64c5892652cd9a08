"""Parameters and paths as each cell's rates, and the chain rule back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.arrays import Floats, Ints
from riskcast.compiled import compiled, decay
from riskcast.joint.paths import Paths
from riskcast.joint.structure import Structure
from riskcast.joint.timelines import Timelines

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
        stepwise = np.ascontiguousarray(stepwise)
        exposure = _exposures(timelines.first, timelines.moment, timelines.length, stepwise, level, slope)
        count_term = structure.count_term(int((timelines.start_count + timelines.roof).max()))
        by_count = np.outer(count_term, effects[place["count"]].sum(axis=0))
        return cls(exposure, np.exp(np.clip(by_count, -_LARGEST_LOG, _LARGEST_LOG)), count_term)


def scores(
    structure: Structure, timelines: Timelines, parameters: Floats, paths: Paths, d_log_rate: Floats, d_count: Floats
) -> Floats:
    """Subjects by parameters, from gradients in the log rates (as `exposure`) and the count's effects (by subject)."""
    subjects, starts, pieces = len(timelines), timelines.first[:-1], structure.first_piece[-1]
    effects, place = parameters[structure.effects], structure.place
    by_node = (d_log_rate.reshape(-1, paths.draws) @ np.ones(paths.draws)).reshape(timelines.piece.shape)
    d_level, d_slope = _by_subject(timelines.first, timelines.moment, d_log_rate)

    scores = np.empty((subjects, structure.size))
    slots = timelines.subject[:, None] * pieces + timelines.piece
    scores[:, :pieces] = np.bincount(slots.ravel(), by_node.ravel(), subjects * pieces).reshape(subjects, pieces)
    d_effects = np.empty((subjects, *effects.shape))
    d_effects[..., place["constant"]] = d_level.sum(axis=2)[..., None] * timelines.constants[:, None]
    d_effects[..., place["count"]] = d_count[..., None]
    for at, values in zip(place["external"], timelines.external.T, strict=True):
        d_effects[..., at] = np.add.reduceat(by_node * values[:, None], starts)
    for at, lines in paths.lines.items():
        d_effects[..., at] = np.vecdot(d_level, lines.intercept[:, None]) + np.vecdot(d_slope, lines.slope[:, None])
        scores[:, structure.own[at]] = lines.scores(effects[:, at] @ d_level, effects[:, at] @ d_slope)
    for at, walks in paths.walks.items():
        d_effects[..., at] = np.add.reduceat(np.vecdot(d_log_rate, walks.values[:, None]), starts)
        scores[:, structure.own[at]] = walks.scores(effects[:, at] @ d_log_rate, timelines)
    scores[:, pieces : pieces + effects.size] = d_effects.reshape(subjects, -1)
    return scores


@compiled
def _exposures(first: Ints, moment: Floats, length: Floats, stepwise: Floats, level: Floats, slope: Floats) -> Floats:
    subjects, rates, draws = level.shape
    exposure, varies = np.empty((len(moment), rates, draws)), stepwise.shape[2] > 1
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
    return exposure


@compiled
def _by_subject(first: Ints, moment: Floats, d_log_rate: Floats) -> tuple[Floats, Floats]:
    """Gradients in the level and slope of each log rate, as subjects by rates by draws."""
    _, rates, draws = d_log_rate.shape
    d_level, d_slope = np.zeros((len(first) - 1, rates, draws)), np.zeros((len(first) - 1, rates, draws))
    for subject in range(len(first) - 1):
        for node in range(first[subject], first[subject + 1]):
            for at in range(rates):
                time = moment[node]
                for draw in range(draws):
                    d_level[subject, at, draw] += d_log_rate[node, at, draw]
                    d_slope[subject, at, draw] += d_log_rate[node, at, draw] * time
    return d_level, d_slope
