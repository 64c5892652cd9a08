"""Curves from a fitted joint model: weigh paths by the history, then run them forward."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from riskcast.errors import InputError
from riskcast.methods.curves import Curve, Curves
from riskcast.methods.joint.draws import KEY_STRIDE, Draws
from riskcast.methods.joint.estimate import Estimate
from riskcast.methods.joint.likelihood import NUDGE
from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.projection import project
from riskcast.methods.joint.rates import Rates
from riskcast.methods.joint.recursion import Course, states_at
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import cores, thread_map

PREDICTION_DRAWS, ROUGH_DRAWS = 512, 32
MOST_WORK = 10**11
MOST_GRADIENTS = 10**8
_GRADIENTS_AT_ONCE = 2**20
_TINY = 1e-300
Found = TypeVar("Found")


@dataclass(frozen=True)
class Outlooks:
    """Subjects with their past as it was seen, and their future to the longest horizon."""

    timelines: Timelines
    marks: Ints
    """Subjects by horizons from 0: nodes, counted from the subject's first."""
    latest: Floats
    """Subjects by terms: the last value seen, or NaN."""
    rank: Ints
    draws: int = PREDICTION_DRAWS

    def take(self, subjects: Ints) -> Self:
        return replace(
            self,
            timelines=self.timelines.take(subjects),
            marks=self.marks[subjects],
            latest=self.latest[subjects],
            rank=self.rank[subjects],
        )


@dataclass(frozen=True, eq=False)
class JointPredictor:
    structure: Structure
    estimate: Estimate

    @property
    def parameters(self) -> Floats:
        return self.estimate.parameters

    @property
    def covariance(self) -> Floats:
        return self.estimate.covariance

    def curves(self, outlooks: Outlooks, horizon: int) -> Iterator[Curves]:
        causes = self.structure.causes
        for value, gradient in self._differentiated(outlooks, horizon, survival=causes > 1):
            rising, falling = (
                [Curve(each, slope, rising=rises) for each, slope in zip(value, gradient, strict=True)]
                for rises in (True, False)
            )
            count = rising[causes + 1] if len(self.structure.rates) > causes else None
            yield Curves(
                rising[:causes], falling[-1 if causes > 1 else causes], falling[causes], self.covariance, count
            )

    def for_portfolio(self, outlooks: Outlooks, horizon: int) -> Floats:
        """The log of each subject's cumulative hazard of the event, as a linear function of the parameters."""
        if (size := len(outlooks.marks) * horizon * len(self.parameters)) > MOST_GRADIENTS:
            detail = (
                f"Subjects × horizon × parameters is {size:.3g}; the limit is {MOST_GRADIENTS:.0e}. Split the book."
            )
            raise InputError("too_large", detail)
        parts = []
        for value, gradient in self._differentiated(outlooks, horizon, survival=False):
            hazard = np.maximum(value[0], _TINY)[..., None]
            parts.append(np.concatenate([np.log(hazard), gradient[0] / hazard], axis=2))
        return np.concatenate(parts)

    def sort_keys(self, values: Floats) -> Floats:
        return values[..., 0].T.round(9)

    def rough(self, outlooks: Outlooks) -> Outlooks:
        """Each subject has draws of its own, so that their errors cancel in a sum."""
        return replace(
            outlooks, draws=ROUGH_DRAWS, timelines=replace(outlooks.timelines, key=outlooks.rank * KEY_STRIDE)
        )

    def probabilities(self, outlooks: Outlooks, horizon: int) -> Floats:
        def hazard(part: Outlooks, draws: Draws) -> Floats:
            paths = Paths.draw(self.structure, part.timelines, self.parameters, draws)
            return np.asarray(self._hazards(part, self.parameters, paths, survival=False)[0])

        return np.asarray(-np.expm1(-np.concatenate(list(self._in_batches(outlooks, horizon, 1, hazard)))))

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        hazard = np.exp(values[..., 0])
        ended = np.take_along_axis(hazard, np.minimum(np.arange(horizon), periods_left[:, None] - 1), axis=1)
        counted = weights[:, None] * (np.arange(horizon) < periods_left[:, None])
        slope = hazard * np.exp(-hazard)
        gradient = np.einsum("sh,shp->hp", counted * slope, values[..., 1:])
        gradient[1:] -= np.einsum("sh,shp->hp", counted[:, 1:] * slope[:, :-1], values[:, :-1, 1:])
        return np.ascontiguousarray(-np.expm1(-ended).T), gradient

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        shift = np.column_stack([np.ones(len(parameters)), parameters - self.parameters]).astype(parameters.dtype)
        hazard = np.zeros((len(parameters), len(values)), dtype=parameters.dtype)
        for step in range(horizon):
            log_hazard = shift @ values[:, step].T.astype(parameters.dtype)
            hazard = np.maximum(hazard, np.exp(np.clip(log_hazard, -80, 6)))
            yield -np.expm1(-hazard)

    def _differentiated(self, outlooks: Outlooks, horizon: int, *, survival: bool) -> Iterator[tuple[Floats, Floats]]:
        """Batches of `_hazards`, each with its gradient on a last axis."""
        nudged = self.structure.size - self.structure.effects[:, self.structure.place["constant"]].size
        return self._in_batches(outlooks, horizon, nudged, partial(self._with_gradient, survival=survival))

    def _in_batches(
        self, outlooks: Outlooks, horizon: int, passes: int, work: Callable[[Outlooks, Draws], Found]
    ) -> Iterator[Found]:
        timelines, draws = outlooks.timelines, Draws.make(outlooks.draws if self.structure.own else 1, 0)
        if (size := timelines.states * draws.count * passes) > MOST_WORK:
            detail = f"Steps × counts × draws × parameters is {size:.3g}; the limit is {MOST_WORK:.0e}. Split the call."
            raise InputError("too_large", detail)
        each_subject = horizon * self.structure.size * (self.structure.causes + 3)
        batches = timelines.batches(draws.count, max(1, _GRADIENTS_AT_ONCE // each_subject))
        with thread_map(len(batches)) as each:
            for first in range(0, len(batches), cores()):
                parts = (outlooks.take(subjects) for subjects in batches[first : first + cores()])
                yield from each(lambda part: work(part, draws), parts)

    def _with_gradient(self, outlooks: Outlooks, draws: Draws, survival: bool) -> tuple[Floats, Floats]:
        """By finite differences. A constant's effect acts as its rate's whole baseline does, times the constant."""
        structure, timelines = self.structure, outlooks.timelines
        paths = Paths.draw(structure, timelines, self.parameters, draws)
        value = self._hazards(outlooks, self.parameters, paths, survival)
        gradient = np.zeros((*value.shape, structure.size))
        of_constants = structure.effects[:, structure.place["constant"]]
        uncertain = np.setdiff1d(np.flatnonzero(np.diag(self.covariance)), of_constants)
        for at in np.union1d(uncertain[uncertain >= structure.first_piece[-1]], timelines.piece):
            moved = self.parameters + NUDGE * (np.arange(structure.size) == at)
            moves_paths = at >= structure.first_piece[-1] + structure.effects.size
            own_paths = Paths.draw(structure, timelines, moved, draws) if moves_paths else paths
            gradient[..., at] = (self._hazards(outlooks, moved, own_paths, survival) - value) / NUDGE
        for pieces, effects in zip(structure.pieces, of_constants, strict=True):
            gradient[..., effects] = gradient[..., pieces].sum(axis=-1, keepdims=True) * timelines.constants[:, None]
        return value, gradient

    def _hazards(self, outlooks: Outlooks, parameters: Floats, paths: Paths, survival: bool) -> Floats:
        """Each cause, being active, the expected jumps and perhaps survival; by subjects by horizons."""
        structure, marks, causes = self.structure, outlooks.marks, self.structure.causes
        course = Course.of(structure, outlooks.timelines, Rates.of(structure, outlooks.timelines, parameters, paths))
        states = states_at(course, marks[:, 0].copy())
        *fates, jumps = np.moveaxis(project(course, states, marks, causes), 2, 0)
        rest = [np.sum(fates[:at] + fates[at + 1 :], axis=0) for at in range(causes + 1)]
        hazards = [*map(_as_hazard, fates[:-1], rest), _as_hazard(rest[-1], fates[-1]), jumps]
        if survival:
            hazards.append(_as_hazard(*np.moveaxis(project(course, states, marks, 1), 2, 0)[:2]))
        return np.array(hazards)


def _as_hazard(chance: Floats, rest: Floats) -> Floats:
    """−log(1 − chance), from whichever side is the more precise."""
    hazard = np.where(chance < 0.5, -np.log1p(-np.minimum(chance, 0.5)), -np.log(np.maximum(rest, _TINY)))
    return np.maximum.accumulate(hazard, axis=1)
