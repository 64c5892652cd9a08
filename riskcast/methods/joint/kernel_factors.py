"""The factors of the kernel likelihood: the observed points at which the simulated density is evaluated."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.methods.joint.timelines import standardised
from riskcast.methods.joint.training import TrainingData
from riskcast.numerics.arrays import Floats, Ints

_MOST_WINDOWS = 12


@dataclass(frozen=True)
class KernelFactor:
    """The subjects who had one cause's outcome between `since` and `until`, or who were still active at `until`."""

    cause: int
    since: float
    until: float
    points: Floats
    """Subjects by terms; NaN where a value is not observed."""
    time: Floats
    entry: Floats
    """Each subject's contribution is conditional on being active at this age."""
    weight: Floats


def kernel_factors(training: TrainingData) -> list[KernelFactor]:
    """Splits follow-up into windows between visits, which count equally (the paper's eq. 2.11).

    With no visits there is one window, which gives eq. 2.7.
    """
    at_risk, edges = training.at_risk, _edges(training)
    factors: list[KernelFactor] = []
    for since, until in pairwise(edges.tolist()):
        risk_set = np.flatnonzero((at_risk.start < until) & (at_risk.stop > since))
        if len(risk_set):
            weight = len(at_risk.stop) / len(risk_set) / (len(edges) - 1)
            factors += _in_window(training, since, until, risk_set, weight)
    return factors


def _edges(training: TrainingData) -> Floats:
    """The ages that bound the windows."""
    observations = training.observations
    at_risk = training.at_risk
    structure = training.structure
    visit = (observations.age > at_risk.start[observations.subject]) & (
        observations.age < at_risk.stop[observations.subject]
    )
    random = [each.name for each in structure.inputs if each.role not in ("constant", "external")]
    visit &= np.any([~np.isnan(observations.values[name]) for name in random], axis=0)
    ages = np.ceil(observations.age[visit])
    if len(np.unique(ages)) >= _MOST_WINDOWS:
        ages = np.quantile(ages, np.arange(1, _MOST_WINDOWS) / _MOST_WINDOWS, method="inverted_cdf")
    return np.unique([0, *ages, np.ceil(at_risk.stop.max())])


def _in_window(
    training: TrainingData, since: float, until: float, subjects: Ints, weight: float
) -> Iterator[KernelFactor]:
    at_risk, per_period = training.at_risk, training.structure.steps_per_period
    time = np.minimum(at_risk.stop[subjects], until)
    cause = np.where(at_risk.stop[subjects] <= until, at_risk.cause[subjects], ACTIVE)
    points = _values(training, subjects, time)
    entry = np.maximum(at_risk.start[subjects], since)
    # Those still active are compared at the nearest step, so that they share their simulated neighbours.
    compared = np.where(cause == ACTIVE, np.rint(time * per_period) / per_period, until)
    for group_cause, group_until in np.unique(np.column_stack([cause, compared]), axis=0).tolist():
        members = (cause == group_cause) & (compared == group_until)
        yield KernelFactor(
            int(group_cause),
            since,
            group_until,
            points[members],
            time[members],
            entry[members],
            np.full(members.sum(), weight),
        )


def _values(training: TrainingData, subjects: Ints, time: Floats) -> Floats:
    """Subjects by terms at the given ages. Between observations a path is interpolated (the paper's remark 2.2)."""
    structure, observations = training.structure, training.observations
    values = np.empty((len(subjects), len(structure.inputs)))
    values[:, structure.by_role["constant"]] = training.sample.timelines.constants[subjects]
    # Sorting on subject × stride + age orders the observations by subject and then by age.
    stride = training.at_risk.stop.max() + 1
    wanted = subjects * stride + time
    joined = observations.joined.at(subjects, time)
    for at, term in enumerate(structure.inputs):
        if term.name in joined:
            values[:, at] = standardised(joined[term.name], term)
        if term.name not in observations.values:
            continue
        who, age, value = observations.of(term.name)
        known = who * stride + age
        before = np.maximum(np.searchsorted(known, wanted, side="right") - 1, 0)
        after = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        within = (who[before] == subjects) & (who[after] == subjects) & (age[before] <= time) & (age[after] >= time)
        found = value[before] if term.role in ("external", "count") else np.interp(wanted, known, value)
        values[:, at] = np.where(within, standardised(np.log1p(found) if term.log1p else found, term), np.nan)
    return values
