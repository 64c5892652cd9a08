"""The default choices of baseline pieces and of steps in a period."""

import math

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.methods.joint.observations import Observations
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.time_grid import MOST_GRID_POINTS, MOST_STEPS, TimeGrid
from riskcast.methods.joint.timelines import AtRiskInterval, build_grid
from riskcast.numerics.arrays import Floats, Ints, count_within, starts_group
from riskcast.spec import Spec

_MOST_AUTO_PIECES = 20
_MOST_AUTO_STEPS = 32
_STEPS_IN_A_FOLLOW_UP = 24
_JUMPS_IN_A_STEP, _JUMPS_IN_A_GROUPED_STEP = 0.02, 0.04
_CROWDED_SHARE = 0.005


def jump_times(observations: Observations, name: str, entry: Floats) -> tuple[Ints, Floats, Floats]:
    """For each jump: its subject, its age if jumps are spread evenly between observations, and the time between those
    observations."""
    subject, age, value = observations.of(name)
    first = starts_group(subject)
    held = observations.holds_until[~np.isnan(observations.values[name])]
    since = np.minimum(np.where(first, 0, np.roll(held, 1)), age)
    since_entry = np.where(age > entry[subject], value, 0)
    rise = np.where(first, since_entry, value - np.roll(value, 1)).astype(np.int64)
    share = (count_within(rise) + 0.5) / np.repeat(rise, rise)
    window = np.repeat(age - since, rise)
    return np.repeat(subject, rise), np.repeat(since, rise) + share * window, window


def default_pieces(subjects: int, *, dated: bool) -> int:
    """The default number of baseline pieces: n^⅓ for n subjects with an event, or n^⅕ if the events are not dated.

    Undated jumps say little about the shape of their baseline. With more pieces, the confidence intervals for the
    count's effects cover too seldom.
    """
    return min(round(math.pow(subjects, 1 / 3 if dated else 1 / 5)), subjects // 10, _MOST_AUTO_PIECES)


def baseline_starts(spec: Spec, event_times: Floats, by_default: int) -> tuple[int, ...]:
    """The whole periods at which the baseline's pieces start, with about as many events in each piece."""
    asked = spec.options.baseline
    if isinstance(asked, tuple):
        return asked
    pieces = by_default if asked == "auto" else asked
    if pieces < 2 or len(event_times) == 0:
        return (0,)
    starts = np.unique(np.ceil(np.quantile(event_times, np.arange(1, pieces) / pieces, method="inverted_cdf")))
    return (0, *starts[(starts > 0) & (starts < event_times.max())].astype(int).tolist())


def choose_steps(
    spec: Spec, structure: Structure, observations: Observations, at_risk: AtRiskInterval, jump_rate: float
) -> int:
    """The steps in a period: enough to follow the paths, and for two jumps in one step to be rare."""
    if spec.options.steps_per_period != "auto":
        return spec.options.steps_per_period
    exposure = float((at_risk.stop - at_risk.start).sum())
    has_count = len(structure.by_role["count"]) > 0
    most = max(1, int(min(_MOST_AUTO_STEPS, MOST_GRID_POINTS / 4 / exposure, MOST_STEPS / 4 / at_risk.stop.max())))
    if structure.exact_time:
        time_varying = structure.path_parameters or has_count or observations.joined.fills
        for_paths = _STEPS_IN_A_FOLLOW_UP / structure.span if time_varying else 0.0
        return min(most, math.ceil(max(1, for_paths, jump_rate / _JUMPS_IN_A_STEP)))
    crowded = _crowded_at(structure, observations, at_risk, 1) if has_count else 0
    if not crowded:
        return 1
    steps = 1
    while 2 * steps <= most and crowded > _CROWDED_SHARE * len(at_risk.cause):
        steps *= 2
        crowded = _crowded_at(structure, observations, at_risk, steps)
    # Jumps can then come at any moment, and with long steps a count would seem to feed on itself.
    return max(steps, min(most, math.ceil(jump_rate / _JUMPS_IN_A_GROUPED_STEP)))


def _crowded_at(structure: Structure, observations: Observations, at_risk: AtRiskInterval, steps: int) -> int:
    grid = build_grid(structure.inputs, observations, at_risk, steps)
    return crowded_subjects(grid, grid.parts_needed(at_risk.cause != ACTIVE))


def crowded_subjects(grid: TimeGrid, parts: Ints) -> int:
    """The number of subjects with an interval that must be subdivided."""
    return len(np.unique(grid.subject[parts > 1]))
