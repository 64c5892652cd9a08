"""The panel in cache-sized chunks of whole subjects, sorted so that each step's risk set is a prefix."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from riskcast.arrays import Floats, Ints, count_within
from riskcast.forward.basis import Basis
from riskcast.panel.outcomes import ACTIVE
from riskcast.panel.training import Panel
from riskcast.panel.weights import typical_weight
from riskcast.spec import Spec

_LANDMARKS_PER_CHUNK = 2**14


@dataclass(frozen=True)
class Chunk:
    design: Floats
    """Terms by landmarks. Landmarks with more periods left come first."""
    subject: Ints
    subject_count: int
    cause: Ints
    at_risk: Ints
    """By step: how many landmarks are still at risk when it begins."""
    survived: Floats
    """Causes by landmarks: the periods for which the cause is known not to have struck."""
    weight: Floats | None
    """By subject."""
    weight_unit: Floats
    """By cause."""

    def exposure(self, cause: int, steps: range) -> tuple[Floats, Floats]:
        """The risk set of a block of steps, and the weighted periods that each of its landmarks survived in it."""
        size = self.at_risk[steps.start]
        periods = np.clip(self.survived[cause, :size] - steps.start, 0, len(steps))
        return self.design[:, :size], periods if self.weight is None else periods * self.weights(cause, slice(size))

    def weights(self, cause: int, landmarks: Ints | slice) -> Floats:
        subjects = self.subject[landmarks]
        return np.ones(len(subjects)) if self.weight is None else self.weight[subjects] / self.weight_unit[cause]

    def struck(self, cause: int, steps: range) -> Ints:
        """The landmarks whose subject had the cause during these steps."""
        first, last = self.at_risk[steps.stop], self.at_risk[steps.start]
        return np.asarray(first + np.flatnonzero(self.cause[first:last] == cause))


def acting_order(spec: Spec) -> list[int]:
    """The causes in the order in which they act within a period."""
    order = list(range(len(spec.causes)))
    return order if spec.options.ties == "event_first" else order[::-1]


def weight_units(panel: Panel) -> Floats:
    """By cause. The prior and the floor under the variance are set against the outcomes that were really seen."""
    weights, causes = panel.weights, range(len(panel.spec.causes))
    return np.array([1 if weights is None else typical_weight(weights, panel.cause == cause) for cause in causes])


def plan_chunks(panel: Panel) -> list[tuple[slice, slice]]:
    """Each chunk's subjects and landmarks."""
    offsets = np.append(0, np.ceil(panel.duration).astype(np.int64).cumsum())
    cuts = np.searchsorted(offsets, np.arange(0, offsets[-1], _LANDMARKS_PER_CHUNK))
    bounds = np.unique(np.append(cuts, len(panel.duration)))
    return [(slice(a, b), slice(offsets[a], offsets[b])) for a, b in pairwise(bounds)]


def build_chunk(panel: Panel, basis: Basis, weight_unit: Floats, subjects: slice, landmarks: slice) -> Chunk:
    horizon, duration = panel.spec.horizon, panel.duration[subjects]
    sizes = np.ceil(duration).astype(np.int64)
    subject = np.repeat(np.arange(len(sizes)), sizes)
    left = duration[subject] - count_within(sizes)
    steps_left = np.minimum(np.ceil(left), horizon + 1).astype(np.int16)
    order = np.argsort(-steps_left, kind="stable")
    subject, left = subject[order], left[order]
    cause = panel.cause[subjects][subject]
    at_risk = len(left) - np.bincount(steps_left, minlength=horizon + 1).cumsum()
    design = basis.design(panel.values[:, landmarks].take(order, axis=1))
    weight = None if panel.weights is None else panel.weights[subjects]
    return Chunk(design, subject, len(sizes), cause, at_risk, _survived(panel.spec, left, cause), weight, weight_unit)


def _survived(spec: Spec, left: Floats, cause: Ints) -> Floats:
    if spec.options.likelihood == "exact_time":
        return np.broadcast_to(left, (len(spec.causes), len(left)))
    # A subject survives, in its last period, only the causes that act before its own.
    turn = np.argsort(acting_order(spec))
    return np.where(cause == ACTIVE, left, np.ceil(left) - (turn[:, None] >= turn[cause]))
