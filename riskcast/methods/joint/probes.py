"""The factors of the kernel likelihood: the points at which the simulated density is read."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from riskcast.data.outcomes import ACTIVE
from riskcast.methods.joint.timelines import standardised
from riskcast.methods.joint.training import Training
from riskcast.numerics.arrays import Floats, Ints

_MOST_STRETCHES = 12


@dataclass(frozen=True)
class Probes:
    """Subjects that closed by one cause between `since` and `until`, or that were still active at `until`."""

    cause: int
    since: float
    until: float
    points: Floats
    """Subjects by inputs; NaN where unseen."""
    time: Floats
    entry: Floats
    """Each is taken as known to be active at this age."""
    weight: Floats


def probes_of(training: Training) -> list[Probes]:
    """With no visits there is one stretch, which is eq. 2.7. In eq. 2.11 each stretch counts alike."""
    watch, edges = training.watch, _edges(training)
    return [
        probes
        for since, until in pairwise(edges.tolist())
        if len(at_risk := np.flatnonzero((watch.start < until) & (watch.stop > since)))
        for probes in _in_stretch(training, since, until, at_risk, len(watch.stop) / len(at_risk) / (len(edges) - 1))
    ]


def _edges(training: Training) -> Floats:
    sightings, watch, structure = training.sightings, training.watch, training.structure
    visit = (sightings.age > watch.start[sightings.subject]) & (sightings.age < watch.stop[sightings.subject])
    random = [each.name for each in structure.inputs if each.role not in ("constant", "external")]
    visit &= np.any([~np.isnan(sightings.values[name]) for name in random], axis=0)
    ages = np.ceil(sightings.age[visit])
    if len(np.unique(ages)) >= _MOST_STRETCHES:
        ages = np.quantile(ages, np.arange(1, _MOST_STRETCHES) / _MOST_STRETCHES, method="inverted_cdf")
    return np.unique([0, *ages, np.ceil(watch.stop.max())])


def _in_stretch(training: Training, since: float, until: float, subjects: Ints, weight: float) -> Iterator[Probes]:
    watch, per_period = training.watch, training.structure.steps_per_period
    time = np.minimum(watch.stop[subjects], until)
    cause = np.where(watch.stop[subjects] <= until, watch.cause[subjects], ACTIVE)
    points, entry = _values(training, subjects, time), np.maximum(watch.start[subjects], since)
    # Those still active are compared at the nearest step, so that they share their simulated neighbours.
    compared = np.where(cause == ACTIVE, np.rint(time * per_period) / per_period, until)
    for own_cause, own_until in np.unique(np.column_stack([cause, compared]), axis=0).tolist():
        own = (cause == own_cause) & (compared == own_until)
        yield Probes(int(own_cause), since, own_until, points[own], time[own], entry[own], np.full(own.sum(), weight))


def _values(training: Training, subjects: Ints, time: Floats) -> Floats:
    """Between two sightings a value is interpolated, as in the paper's remark 2.2."""
    structure, sightings = training.structure, training.sightings
    values = np.empty((len(subjects), len(structure.inputs)))
    values[:, structure.place["constant"]] = training.sample.timelines.constants[subjects]
    stretch = training.watch.stop.max() + 1
    wanted = subjects * stretch + time
    joined = sightings.joined.at(subjects, time)
    for at, term in enumerate(structure.inputs):
        if term.name in joined:
            values[:, at] = standardised(joined[term.name], term)
        if term.name not in sightings.values:
            continue
        who, age, value = sightings.of(term.name)
        known = who * stretch + age
        before = np.maximum(np.searchsorted(known, wanted, side="right") - 1, 0)
        after = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        within = (who[before] == subjects) & (who[after] == subjects) & (age[before] <= time) & (age[after] >= time)
        found = value[before] if term.role in ("external", "count") else np.interp(wanted, known, value)
        values[:, at] = np.where(within, standardised(np.log1p(found) if term.log1p else found, term), np.nan)
    return values
