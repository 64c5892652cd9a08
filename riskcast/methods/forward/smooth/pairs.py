"""The pairs of a landmark and a step that a cause is fitted to.

A small book gives all of them. A large one gives a weighted sample, richest where the risk is high, since that is
where the information is. The clustered covariance then holds the sample's noise too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import last_survived
from riskcast.numerics.arrays import Flags, Floats, Ints, count_within

MOST_OUTCOMES, FEWEST_EXPOSED, MOST_EXPOSED = 60_000, 30_000, 150_000
_EXPOSED_PER_OUTCOME = 12
_SAMPLED, _BINS = 50_000, 16
_LEVELS = np.arange(1, 8) / 8
# A step's share of the sample falls as 1 / (this + step), so that a long horizon does not crowd out the first steps.
_NEAR_STEPS = 12
_RUNS_OF_STEPS = (0, 1, 3, 12, 48)


@dataclass(frozen=True)
class Lifts:
    """How much commoner an outcome is in each bin of each term than overall. It only guides other choices."""

    order: Ints
    """The landmarks by id and time, so that no sample depends on the order of the rows."""
    sample: Ints
    events: Ints
    """Landmarks from which the event came within the horizon."""
    bins: NDArray[np.uint8]
    """Terms by landmarks."""
    strength: Floats
    """By term: how far the events' distribution is from the landmarks'."""

    @classmethod
    def of(cls, panel: Panel) -> Self:
        subjects = np.argsort(panel.rank)
        counts = panel.landmarks[subjects]
        order = np.repeat(panel.last_landmark[subjects] - counts + 1, counts) + count_within(counts)
        sample, events = _evenly(order), _evenly(_cases(panel, 0)[0])
        bins = np.empty(panel.values.shape, dtype=np.uint8)
        for own, values in zip(bins, panel.values, strict=True):
            edges = np.unique([np.quantile(values[each], _LEVELS) for each in (sample, events)])
            own[:] = sum(((values > edge).view(np.uint8) for edge in edges), np.uint8(0))
        shares = [[np.bincount(own[each], minlength=_BINS) / len(each) for own in bins] for each in (sample, events)]
        strength = (np.diff(np.sqrt(shares), axis=0)[0] ** 2).sum(axis=1) if len(bins) else np.zeros(0)
        return cls(order, sample, events, bins, strength)

    def risk(self, cases: Ints) -> Floats:
        """By landmark: the highest of its terms' lifts among these."""
        risk = np.ones(self.bins.shape[1], dtype=np.float32)
        for own in self.bins:
            seen, usual = (np.bincount(own[each], minlength=_BINS) for each in (cases, self.sample))
            lift = (seen + 1) / (usual * len(cases) / len(self.sample) + 1)
            np.maximum(risk, lift.astype(np.float32).take(own), out=risk)
        return risk.astype(np.float64)


@dataclass(frozen=True)
class Pairs:
    """In order of subject. An outcome's pair is there twice if the subject was also exposed in it."""

    landmark: Ints
    step: Ints
    subject: Ints
    weight: Floats
    """Of an outcome; or the exposure, as a share of the period."""
    is_outcome: Flags

    @classmethod
    def of(cls, panel: Panel, lifts: Lifts, cause: int) -> Self:
        owner, (cases, case_steps) = np.repeat(np.arange(len(panel.cause)), panel.landmarks), _cases(panel, cause)
        left = (panel.last_landmark[owner] - np.arange(len(owner)) + 1)[lifts.order]
        runs = list(zip(_RUNS_OF_STEPS, (*_RUNS_OF_STEPS[1:], panel.spec.horizon), strict=True))
        runs = [(start, min(stop, panel.spec.horizon)) for start, stop in runs if start < panel.spec.horizon]
        subject_weights = np.ones(len(panel.cause)) if panel.weights is None else panel.weights

        def size(start: int, stop: int) -> Floats:
            risk = lifts.risk(_evenly(cases[(start <= case_steps) & (case_steps < stop)]))
            return (risk * subject_weights[owner])[lifts.order] / (_NEAR_STEPS + (start + stop) / 2)

        random, parts = np.random.default_rng(cause), []
        sizes = [size(*run) for run in runs]
        total = sum(own @ (left.clip(*run) - run[0]) for own, run in zip(sizes, runs, strict=True))
        wanted = np.clip(_EXPOSED_PER_OUTCOME * len(cases), FEWEST_EXPOSED, MOST_EXPOSED)
        is_small = np.minimum(left, panel.spec.horizon).sum() <= wanted
        survived = last_survived(panel.spec, panel.duration - (panel.landmarks - 1), panel.cause)[:, cause]
        for own, (start, stop) in zip(sizes, runs, strict=True):
            chance = np.ones(len(own)) if is_small else np.minimum(own * wanted / total, 1)
            at, offset = _draw(chance, left.clip(start, stop) - start, random)
            landmark, step = lifts.order[at], start + offset
            exposure = np.where(step == left[at] - 1, survived[owner[landmark]], 1) / chance[at]
            parts.append((landmark, step, exposure, np.zeros(len(at), dtype=bool)))

        chance = 1 / (_NEAR_STEPS + case_steps)
        chance = np.minimum(chance * MOST_OUTCOMES / chance.sum(), 1) if len(cases) > MOST_OUTCOMES else chance**0
        at, _ = _draw(chance, np.ones(len(cases), dtype=np.int64), random)
        parts.append((cases[at], case_steps[at], 1 / chance[at], np.ones(len(at), dtype=bool)))
        if len(cases) == 0:
            # Half an outcome keeps the rate finite.
            parts.append((lifts.order[:1], np.zeros(1, dtype=np.int64), np.array([0.5]), np.ones(1, dtype=bool)))

        landmark, step, weight, is_outcome = map(np.concatenate, zip(*parts, strict=True))
        kept = np.argsort(panel.rank[owner[landmark]], kind="stable")
        kept = kept[weight[kept] > 0]
        subject = owner[landmark[kept]]
        weight = weight[kept] * subject_weights[subject] / panel.weight_unit(cause)
        return cls(landmark[kept], step[kept], subject, weight, is_outcome[kept])


def _cases(panel: Panel, cause: int) -> tuple[Ints, Ints]:
    """Each landmark from which this cause came within the horizon, and in which step."""
    subjects = np.flatnonzero(panel.cause == cause)
    subjects = subjects[np.argsort(panel.rank[subjects])]
    counts = np.minimum(panel.landmarks[subjects], panel.spec.horizon)
    steps = count_within(counts)
    return np.repeat(panel.last_landmark[subjects], counts) - steps, steps


def _evenly(landmarks: Ints) -> Ints:
    if len(landmarks) <= _SAMPLED:
        return landmarks
    places = (np.arange(_SAMPLED) + np.random.default_rng(0).random(_SAMPLED)) * len(landmarks) / _SAMPLED
    return landmarks[places.astype(np.int64)]


def _draw(chance: Floats, counts: Ints, random: np.random.Generator) -> tuple[Ints, Ints]:
    """Each of a landmark's `counts` steps is drawn with its chance: the landmark's place, and which of its steps.

    The steps are laid end to end, each as long as its chance, and one point falls in each unit of their length. Those
    that are certain come first, so that each fills exactly one unit.
    """
    order = np.concatenate([np.flatnonzero(chance >= 1), np.flatnonzero(chance < 1)])
    ends = (chance * counts)[order].cumsum()
    points = np.arange(np.ceil(ends[-1]) if len(ends) else 0)
    points = (points := points + random.random(len(points)))[points < ends[-1:].sum()]
    at = np.searchsorted(ends, points, side="right")
    from_end = ((ends[at] - points) / chance[order[at]]).astype(np.int64)
    return order[at], np.maximum(counts[order[at]] - 1 - from_end, 0)
