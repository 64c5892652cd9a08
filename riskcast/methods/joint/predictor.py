"""Dynamic prediction: weight the drawn paths by each subject's history, then project them past the landmark."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
from scipy.linalg import block_diag

from riskcast.errors import InputError
from riskcast.methods.curves import Curve, Curves
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.joint.cycle import as_hazard, step_chances, with_cycle
from riskcast.methods.joint.draws import KEY_STRIDE, Draws
from riskcast.methods.joint.estimate import JointEstimate
from riskcast.methods.joint.intensities import Intensities
from riskcast.methods.joint.likelihood import DIFFERENCE_STEP
from riskcast.methods.joint.paths import Paths
from riskcast.methods.joint.projection import project
from riskcast.methods.joint.recursion import states_at
from riskcast.methods.joint.recursion_arrays import RecursionInputs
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
class JointInputs:
    """The subjects to be scored: each one's observed past, and its future up to the longest horizon."""

    timelines: Timelines
    horizon_points: Ints
    """Subjects by horizons from 0: the grid point of each, counted from the subject's first point."""
    latest: Floats
    """Subjects by terms: the last value seen, or NaN."""
    rank: Ints
    """Each subject's position among the sorted ids."""
    draws: int = PREDICTION_DRAWS
    dates: Ints | None = None
    """Of the landmarks, if the model has a cycle."""

    def take(self, subjects: Ints) -> Self:
        return replace(
            self,
            timelines=self.timelines.take(subjects),
            horizon_points=self.horizon_points[subjects],
            latest=self.latest[subjects],
            rank=self.rank[subjects],
            dates=None if self.dates is None else self.dates[subjects],
        )


@dataclass(frozen=True, eq=False)
class JointPredictor:
    structure: Structure
    estimate: JointEstimate
    cycle: CreditCycle | None = None

    @property
    def parameters(self) -> Floats:
        return self.estimate.parameters

    @property
    def covariance(self) -> Floats:
        return self.estimate.covariance

    def curves(self, inputs: JointInputs, horizon: int) -> Iterator[Curves]:
        causes = self.structure.causes
        covariance = block_diag(self.covariance, np.eye(causes)) if self.cycle else self.covariance
        for value, gradient in self._differentiated(inputs, horizon, survival=causes > 1):
            rising = [Curve(*pair, rising=True) for pair in zip(value, gradient, strict=True)]
            falling = [Curve(*pair, rising=False) for pair in zip(value, gradient, strict=True)]
            count = rising[causes + 1] if len(self.structure.rates) > causes else None
            still_active = falling[causes]
            survival = falling[-1] if causes > 1 else still_active
            yield Curves(rising[:causes], survival, still_active, covariance, count)

    def for_portfolio(self, inputs: JointInputs, horizon: int) -> Floats:
        """The log of each subject's cumulative hazard of the event, as a linear function of the parameters."""
        if (size := len(inputs.horizon_points) * horizon * len(self.parameters)) > MOST_GRADIENTS:
            detail = (
                f"Subjects × horizon × parameters is {size:.3g}; the limit is {MOST_GRADIENTS:.0e}. Split the book."
            )
            raise InputError("too_large", detail)
        parts = []
        for value, gradient in self._differentiated(inputs, horizon, survival=False):
            hazard = np.maximum(value[0], _TINY)[..., None]
            parts.append(np.concatenate([np.log(hazard), gradient[0, ..., : len(self.parameters)] / hazard], axis=2))
        return np.concatenate(parts)

    def sort_keys(self, values: Floats) -> Floats:
        return values[..., 0].T.round(9)

    def rough(self, inputs: JointInputs) -> JointInputs:
        """Uses few draws. Each subject gets its own, so that their Monte Carlo errors cancel in a sum."""
        return replace(inputs, draws=ROUGH_DRAWS, timelines=replace(inputs.timelines, key=inputs.rank * KEY_STRIDE))

    def probabilities(self, inputs: JointInputs, horizon: int) -> Floats:
        return np.asarray(-np.expm1(-self.hazards(inputs, horizon)[0]))

    def still_active(self, inputs: JointInputs, horizon: int) -> Floats:
        return np.asarray(np.exp(-self.hazards(inputs, horizon)[self.structure.causes]))

    def cycle_errors(self, inputs: JointInputs, horizon: int) -> Floats | float:
        if self.cycle is None or inputs.dates is None:
            return 0.0
        return self.cycle.outlook(inputs.dates, horizon).errors[0, :horizon]

    def futures(self, inputs: JointInputs, horizon: int) -> Floats | None:
        if self.cycle is None or inputs.dates is None:
            return None
        return self.cycle.relative_paths(int(inputs.dates.max()), horizon)

    def step_chances(self, inputs: JointInputs, horizon: int) -> Floats:
        return step_chances(self.hazards(replace(inputs, dates=None), horizon), self.structure.causes)

    def hazards(self, inputs: JointInputs, horizon: int) -> Floats:
        """`_hazards` at the estimates."""

        def of_batch(part: JointInputs, draws: Draws) -> Floats:
            paths = Paths.draw(self.structure, part.timelines, self.parameters, draws)
            return self._averaged(part, self._hazards(part, self.parameters, paths, survival=False))

        return np.concatenate(list(self._in_batches(inputs, horizon, 1, of_batch)), axis=1)

    def event_chances(self, values: Floats, weights: Floats, periods_left: Ints, horizon: int) -> tuple[Floats, Floats]:
        hazard = np.exp(values[..., 0])
        ended = np.take_along_axis(hazard, np.minimum(np.arange(horizon), periods_left[:, None] - 1), axis=1)
        counted = weights.T * (np.arange(horizon) < periods_left[:, None])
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

    def _differentiated(self, inputs: JointInputs, horizon: int, *, survival: bool) -> Iterator[tuple[Floats, Floats]]:
        """Batches of `_hazards`, each with its gradient on a last axis."""
        differenced = self.structure.size - self.structure.effects[:, self.structure.by_role["constant"]].size
        return self._in_batches(inputs, horizon, differenced, partial(self._with_gradient, survival=survival))

    def _in_batches(
        self, inputs: JointInputs, horizon: int, passes: int, work: Callable[[JointInputs, Draws], Found]
    ) -> Iterator[Found]:
        timelines = inputs.timelines
        draws = Draws.make(inputs.draws if self.structure.path_parameters else 1, 0)
        if (size := timelines.states * draws.count * passes) > MOST_WORK:
            detail = f"Steps × counts × draws × parameters is {size:.3g}; the limit is {MOST_WORK:.0e}. Split the call."
            raise InputError("too_large", detail)
        each_subject = horizon * self.structure.size * (self.structure.causes + 3)
        batches = timelines.batches(draws.count, max(1, _GRADIENTS_AT_ONCE // each_subject))
        with thread_map(len(batches)) as mapper:
            for first in range(0, len(batches), cores()):
                parts = (inputs.take(subjects) for subjects in batches[first : first + cores()])
                yield from mapper(lambda part: work(part, draws), parts)

    def _with_gradient(self, inputs: JointInputs, draws: Draws, survival: bool) -> tuple[Floats, Floats]:
        """`_hazards` and its gradient, by finite differences.

        Changing a constant's effect is the same as shifting the whole log baseline in proportion to the constant, so
        those derivatives follow from the baseline's. With a cycle, each cause's present state is one more parameter.
        """
        structure, timelines = self.structure, inputs.timelines
        paths = Paths.draw(structure, timelines, self.parameters, draws)
        plain = self._hazards(inputs, self.parameters, paths, survival)
        value, states = self._averaged(inputs, plain), structure.causes if self.cycle else 0
        gradient = np.zeros((*value.shape, structure.size + states))
        for at, nudges in enumerate(DIFFERENCE_STEP * np.eye(states), structure.size):
            gradient[..., at] = (self._averaged(inputs, plain, nudges) - value) / DIFFERENCE_STEP
        of_constants = structure.effects[:, structure.by_role["constant"]]
        uncertain = np.setdiff1d(np.flatnonzero(np.diag(self.covariance)), of_constants)
        for at in np.union1d(uncertain[uncertain >= structure.first_piece[-1]], timelines.piece):
            moved = self.parameters + DIFFERENCE_STEP * (np.arange(structure.size) == at)
            moves_paths = at >= structure.first_piece[-1] + structure.effects.size
            own_paths = Paths.draw(structure, timelines, moved, draws) if moves_paths else paths
            found = self._averaged(inputs, self._hazards(inputs, moved, own_paths, survival))
            gradient[..., at] = (found - value) / DIFFERENCE_STEP
        for pieces, effects in zip(structure.pieces, of_constants, strict=True):
            gradient[..., effects] = gradient[..., pieces].sum(axis=-1, keepdims=True) * timelines.constants[:, None]
        return value, gradient

    def _averaged(self, inputs: JointInputs, hazards: Floats, nudges: Floats | float = 0.0) -> Floats:
        if self.cycle is None or inputs.dates is None:
            return hazards
        return with_cycle(hazards, self.structure.causes, self.cycle.outlook(inputs.dates, hazards.shape[2]), nudges)

    def _hazards(self, inputs: JointInputs, parameters: Floats, paths: Paths, survival: bool) -> Floats:
        """Curves by subjects by horizons, each held as a cumulative hazard.

        The curves are each cause's cumulative incidence, the probability of being active, the expected number of jumps
        and, if `survival` is set, survival with the exits removed.
        """
        structure, horizon_points, causes = self.structure, inputs.horizon_points, self.structure.causes
        recursion = RecursionInputs.of(
            structure, inputs.timelines, Intensities.of(structure, inputs.timelines, parameters, paths)
        )
        states = states_at(recursion, horizon_points[:, 0].copy())
        *outcomes, jumps = np.moveaxis(project(recursion, states, horizon_points, causes), 2, 0)
        rest = [np.sum(outcomes[:at] + outcomes[at + 1 :], axis=0) for at in range(causes + 1)]
        hazards = [*map(as_hazard, outcomes[:-1], rest), as_hazard(rest[-1], outcomes[-1]), jumps]
        if survival:
            hazards.append(as_hazard(*np.moveaxis(project(recursion, states, horizon_points, 1), 2, 0)[:2]))
        return np.array(hazards)
