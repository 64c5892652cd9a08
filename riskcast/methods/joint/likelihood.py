"""The conditional estimator's likelihood, batch by batch."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.draws import Draws
from riskcast.methods.joint.gaussian import at_parameters, derivatives
from riskcast.methods.joint.paths import Paths, conditionals, has_unseen_paths
from riskcast.methods.joint.rates import Rates, scores
from riskcast.methods.joint.recursion import Course, log_likelihoods
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import Mapper

NUDGE = 1e-6
_SCORES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Sample:
    """The subjects of a fit."""

    timelines: Timelines
    late: Ints
    """Those who are in the data only because they were still active at entry, and whose paths before it matter."""
    before_entry: Timelines
    """The same subjects, from origin to entry. The chance of that is divided out."""
    weights: Floats
    """By subject: how many it stands for."""

    def take(self, subjects: Ints) -> Self:
        chosen = np.flatnonzero(np.isin(self.late, subjects))
        late = np.searchsorted(subjects, self.late[chosen])
        return type(self)(self.timelines.take(subjects), late, self.before_entry.take(chosen), self.weights[subjects])


@dataclass(frozen=True)
class Evaluation:
    value: float
    gradient: Floats
    products: Floats
    """The sum of the outer products of the subjects' scores, if asked for."""


@dataclass(frozen=True)
class Likelihood:
    structure: Structure
    batches: list[tuple[Ints, Sample, Draws]]
    each: Mapper
    weights: Floats
    """By subject: how often it counts."""
    paths_only: bool = False
    """Whether to leave out the outcomes and the count, which is quick and gives the paths' start values."""

    @classmethod
    def of(cls, structure: Structure, sample: Sample, draws: int, seed: int, each: Mapper) -> Self:
        batches = []
        for subjects in sample.timelines.batches(draws, max(64, min(4096, _SCORES_AT_ONCE // structure.size))):
            part = sample.take(subjects)
            unseen = len(part.late) or has_unseen_paths(structure, part.timelines)
            batches.append((subjects, part, Draws.make(draws, seed) if unseen and structure.own else Draws.make(1, 0)))
        return cls(structure, batches, each, sample.weights)

    def __call__(self, parameters: Floats, *, products: bool = False) -> Evaluation:
        def evaluate(weights: Floats, sample: Sample, draws: Draws) -> tuple[float, Floats, Floats]:
            values, scores = self._by_subject(sample, draws, parameters)
            outer = (scores.T * weights) @ scores if products else np.zeros(0)
            # `@` would keep the interpreter's lock, since its result is small.
            return float(weights @ values), np.dot(weights, scores), outer

        value, gradient, outer = 0.0, np.zeros(len(parameters)), np.zeros((len(parameters),) * 2 if products else 0)
        for part in self._over_batches(evaluate):
            value, gradient, outer = value + part[0], gradient + part[1], outer + part[2]
        return Evaluation(float(value), gradient, outer)

    def information(self, parameters: Floats, tick: Callable[[], None]) -> Floats:
        """Minus the Hessian, by differences of the gradient.

        A constant's effect acts as its rate's whole baseline does, times the constant, so it needs no nudge of its own.
        """
        structure = self.structure
        of_constants = structure.effects[:, structure.place["constant"]]

        def differences(weights: Floats, sample: Sample, draws: Draws) -> Floats:
            centre = self._by_subject(sample, draws, parameters)[1]
            part = np.zeros((structure.size, structure.size))
            for at in np.setdiff1d(np.flatnonzero(structure.free), of_constants):
                tick()
                moved = self._by_subject(sample, draws, parameters + NUDGE * (np.arange(structure.size) == at))[1]
                change = (centre - moved) * (weights / NUDGE)[:, None]
                part[at] = change.sum(axis=0)
                if at < structure.first_piece[-1]:
                    rate = np.searchsorted(structure.first_piece, at, side="right") - 1
                    part[of_constants[rate]] += sample.timelines.constants.T @ change
            return part

        information = sum(self._over_batches(differences), np.zeros((structure.size, structure.size)))
        return (information + information.T) / 2

    def sampling_products(self, parameters: Floats, inverse: Floats) -> Floats:
        """Σ w (w − least weight) s s' over the subjects' scores s. The fit is drawn towards a heavy subject and so
        shrinks its score; each is stretched by 1 + its leverage, w s' `inverse` s, to make up for that."""
        least = self.weights.min()

        def products(weights: Floats, sample: Sample, draws: Draws) -> Floats:
            scores = self._by_subject(sample, draws, parameters)[1]
            stretch = 1 + weights * np.vecdot(scores @ inverse, scores)
            return np.asarray((scores.T * weights * (weights - least) * stretch**2) @ scores)

        return sum(self._over_batches(products), np.zeros_like(inverse))

    def _over_batches(self, work: Callable[[Floats, Sample, Draws], object]) -> Iterator[Floats]:
        def run(batch: tuple[Ints, Sample, Draws]) -> object:
            # A trial point may be absurd; the search sees that from the result.
            with np.errstate(all="ignore"):
                return work(self.weights[batch[0]], *batch[1:])

        return self.each(run, self.batches)

    def _by_subject(self, sample: Sample, draws: Draws, parameters: Floats) -> tuple[Floats, Floats]:
        if self.paths_only:
            return _of_paths(self.structure, sample.timelines, parameters)
        values, scores = _of_timelines(self.structure, sample.timelines, draws, parameters)
        if len(sample.late):
            entry_values, entry_scores = _of_timelines(self.structure, sample.before_entry, draws, parameters)
            values[sample.late] -= entry_values
            scores[sample.late] -= entry_scores
        return values, scores


def _of_timelines(
    structure: Structure, timelines: Timelines, draws: Draws, parameters: Floats
) -> tuple[Floats, Floats]:
    paths = Paths.draw(structure, timelines, parameters, draws)
    rates = Rates.of(structure, timelines, parameters, paths)
    values, d_log_rate, d_count = log_likelihoods(Course.of(structure, timelines, rates))
    if structure.exact_time:
        values -= np.where(timelines.cause >= 0, np.log(timelines.length[timelines.first[1:] - 2]), 0)
    return values + paths.density, scores(structure, timelines, parameters, paths, d_log_rate, d_count)


def _of_paths(structure: Structure, timelines: Timelines, parameters: Floats) -> tuple[Floats, Floats]:
    values, scores = np.zeros(len(timelines)), np.zeros((len(timelines), structure.size))
    for at, given in conditionals(structure, timelines).items():
        own = structure.own[at]
        values += at_parameters(given, parameters[own])[0]
        scores[:, own] = derivatives(given, parameters[own])[0]
    return values, scores
