"""The panel in cache-sized tiles of whole subjects, on which every block of steps is worked out at once.

A subject's landmarks are laid out backwards from its end, so that the one in place j ends in step j. With calendar
effects a tile's subjects all end on the same date, so that a place is also a date.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.panel import Panel
from riskcast.numerics.arrays import Floats, Ints, starts_group
from riskcast.spec import Spec

# Landmarks × blocks: a tile's rates and its design fit in a core's cache together.
_CELLS_PER_TILE = 5 * 2**14
_FEWEST_PER_TILE = 256
_HIGHEST = 100


@dataclass(frozen=True)
class Steps:
    """Blocks of steps. Each array is by block."""

    cause: Ints
    start: Ints
    length: Ints
    weight_unit: Floats

    @classmethod
    def of(cls, panel: Panel, plans: Sequence[Sequence[range]]) -> Self:
        units = np.array([panel.weight_unit(at) for at in range(len(plans))])
        cause, start, length = np.array(
            [(at, each.start, len(each)) for at, plan in enumerate(plans) for each in plan]
        ).T
        return cls(cause, start, length, units[cause])

    def __len__(self) -> int:
        return len(self.cause)

    @cached_property
    def whole_periods(self) -> Ints:
        """The steps in which a landmark may end, by blocks: how many periods after the block's start that is."""
        return np.arange((self.start + self.length).max())[:, None] - self.start

    def take(self, chosen: Ints) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))


@dataclass(frozen=True)
class DateBins:
    """Runs of dates, each of which has one calendar effect. A stray date counts with the nearest run."""

    count: int = 1
    width: int = 1

    def of(self, dates: Ints) -> Ints:
        return np.minimum(np.maximum(dates // self.width, 0), self.count - 1)


@dataclass(frozen=True)
class Tile:
    design: Floats
    """Subjects by landmarks by terms. A shorter subject is padded with zeros, which add nothing to any sum."""
    landmarks: Ints
    """By subject, like the fields below."""
    cause: Ints
    weight: Floats | None
    ending: Ints
    last_survived: Floats
    """Endings by causes: the share of the last period in which the cause is known not to have occurred."""
    reach: Floats
    """By term: its largest size."""
    dates: Ints
    """By place."""
    cluster: Ints
    """By subject: `Panel.cluster` if it has other spells, which may lie in other tiles; or else −1."""

    @property
    def rows(self) -> Floats:
        return self.design.reshape(-1, len(self.reach))

    def expected(self, coefficients: Floats, steps: Steps, effects: Floats | None = None) -> Floats:
        """Subjects by places by blocks: weight × exposure × exp(η). `effects` is places by blocks."""
        shifted = coefficients.T.copy()
        # Most landmarks survive a whole block, so that exposure goes into the intercept.
        shifted[0] += np.log(steps.length / steps.weight_unit)
        counts = (self.rows @ shifted).reshape(*self.design.shape[:2], -1)
        highest = (self.reach @ np.abs(shifted)).max()
        if effects is not None:
            counts += effects
            highest += effects.max()
        counts = np.exp(counts, out=counts) if highest < _HIGHEST else rate(counts)
        last = counts[:, : len(steps.whole_periods)]
        periods = steps.whole_periods[: last.shape[1]] + self.last_survived[:, None, steps.cause]
        last *= (periods / steps.length).clip(0, 1).take(self.ending, axis=0)
        if self.weight is not None:
            counts *= self.weight[:, None, None]
        return counts


def rate(predictor: Floats) -> Floats:
    """exp(η), in place. The cap is met only by trial steps that are then rejected."""
    return np.exp(np.minimum(predictor, _HIGHEST, out=predictor), out=predictor)


def acting_order(spec: Spec) -> list[int]:
    """The causes in the order in which they act within a period."""
    order = list(range(len(spec.causes)))
    return order if spec.options.ties == "event_first" else order[::-1]


def plan_tiles(panel: Panel, blocks: int) -> list[Ints]:
    """Each tile's subjects, who end on one date and have about as many landmarks as each other."""
    order, rows = np.lexsort((-panel.landmarks, panel.last_date)), max(_CELLS_PER_TILE // blocks, _FEWEST_PER_TILE)
    tiles = []
    for subjects in np.split(order, starts_group(panel.last_date[order]).nonzero()[0][1:]):
        while len(subjects):
            size = max(1, rows // panel.landmarks[subjects[0]])
            tiles.append(subjects[:size])
            subjects = subjects[size:]
    return tiles


def build_tile(panel: Panel, basis: Basis, subjects: Ints) -> Tile:
    landmarks, cause = panel.landmarks[subjects], panel.cause[subjects]
    back = np.arange(landmarks.max())
    rows = (panel.last_landmark[subjects, None] - back).ravel()
    terms = basis.design(panel.values.take(rows, axis=1, mode="clip"))
    terms[:, (back >= landmarks[:, None]).ravel()] = 0
    design = np.ascontiguousarray(terms.T).reshape(len(subjects), len(back), -1)
    endings, ending = np.unique(cause + 1j * (panel.duration[subjects] - (landmarks - 1)), return_inverse=True)
    survived = last_survived(panel.spec, endings.imag, endings.real.astype(np.int64))
    weight = None if panel.weights is None else panel.weights[subjects]
    dates = panel.last_date[subjects[0]] - back
    cluster = np.where(panel.has_other_spells[subjects], panel.cluster[subjects], -1)
    return Tile(design, landmarks, cause, weight, ending, survived, np.abs(terms).max(axis=1), dates, cluster)


def last_survived(spec: Spec, watched: Floats, cause: Ints) -> Floats:
    """Subjects by causes: the share of the last period in which the cause is known not to have occurred."""
    # A subject survives, in its last period, only the causes that act before its own.
    turn = np.argsort(acting_order(spec))
    as_watched = (cause == ACTIVE) | (spec.options.likelihood == "exact_time")
    return np.where(as_watched[:, None], watched[:, None], turn < turn[cause, None])
