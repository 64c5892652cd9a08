"""The conditional estimator's log likelihood and its derivatives, computed in batches of subjects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.draws import Draws
from riskcast.methods.joint.gaussian import at_parameters, derivatives
from riskcast.methods.joint.intensities import Intensities, scores
from riskcast.methods.joint.paths import Paths, conditionals, has_unseen_paths
from riskcast.methods.joint.recursion import log_likelihoods
from riskcast.methods.joint.recursion_arrays import RecursionInputs
from riskcast.methods.joint.structure import Structure
from riskcast.methods.joint.timelines import Timelines
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import Mapper

DIFFERENCE_STEP = 1e-6
_SCORES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Sample:
    """The subjects of a fit."""

    timelines: Timelines
    late_entrants: Ints
    """The left-truncated subjects whose covariate paths before entry have to be integrated out."""
    before_entry: Timelines
    """Their timelines from origin to entry. The likelihood is divided by the probability of surviving these."""
    weights: Floats
    """Each subject's sampling weight."""

    def take(self, subjects: Ints) -> Self:
        chosen = np.flatnonzero(np.isin(self.late_entrants, subjects))
        late = np.searchsorted(subjects, self.late_entrants[chosen])
        return type(self)(self.timelines.take(subjects), late, self.before_entry.take(chosen), self.weights[subjects])


@dataclass(frozen=True)
class LikelihoodValue:
    """The log likelihood and its gradient at one set of parameters."""

    value: float
    gradient: Floats
    products: Floats
    """The sum of the outer products of the subjects' scores, if asked for."""


@dataclass(frozen=True)
class ConditionalLikelihood:
    """Called with parameters, it gives the weighted log likelihood. The draws are fixed, so that is smooth."""

    structure: Structure
    batches: list[tuple[Ints, Sample, Draws]]
    mapper: Mapper
    weights: Floats
    """Each subject's sampling weight, times its multiplicity in a bootstrap resample."""
    paths_only: bool = False
    """Whether to leave out the outcomes and the count, which is quick and gives the paths' start values."""

    @classmethod
    def of(cls, structure: Structure, sample: Sample, draws: int, seed: int, mapper: Mapper) -> Self:
        batches = []
        for subjects in sample.timelines.batches(draws, max(64, min(4096, _SCORES_AT_ONCE // structure.size))):
            part = sample.take(subjects)
            needs_draws = structure.path_parameters and (
                len(part.late_entrants) or has_unseen_paths(structure, part.timelines)
            )
            batches.append((subjects, part, Draws.make(draws, seed) if needs_draws else Draws.make(1, 0)))
        return cls(structure, batches, mapper, sample.weights)

    def __call__(self, parameters: Floats, *, products: bool = False) -> LikelihoodValue:
        def evaluate(weights: Floats, sample: Sample, draws: Draws) -> tuple[float, Floats, Floats]:
            values, scores = self._by_subject(sample, draws, parameters)
            outer = (scores.T * weights) @ scores if products else np.zeros(0)
            # `@` would keep the interpreter's lock, since its result is small.
            return float(weights @ values), np.dot(weights, scores), outer

        size = len(parameters)
        value, gradient = 0.0, np.zeros(size)
        outer = np.zeros((size, size) if products else 0)
        for part in self._over_batches(evaluate):
            value += part[0]
            gradient += part[1]
            outer += part[2]
        return LikelihoodValue(float(value), gradient, outer)

    def information(self, parameters: Floats, tick: Callable[[], None]) -> Floats:
        """The observed information, by finite differences of the gradient.

        For one subject, changing a constant's effect is the same as shifting the whole log baseline in proportion to
        the constant. So those rows follow from the baseline's, and need no differences of their own.
        """
        structure = self.structure
        of_constants = structure.effects[:, structure.by_role["constant"]]

        def differences(weights: Floats, sample: Sample, draws: Draws) -> Floats:
            centre = self._by_subject(sample, draws, parameters)[1]
            part = np.zeros((structure.size, structure.size))
            for at in np.setdiff1d(np.flatnonzero(structure.free), of_constants):
                tick()
                moved = self._by_subject(
                    sample, draws, parameters + DIFFERENCE_STEP * (np.arange(structure.size) == at)
                )[1]
                change = (centre - moved) * (weights / DIFFERENCE_STEP)[:, None]
                part[at] = change.sum(axis=0)
                if at < structure.first_piece[-1]:
                    rate = np.searchsorted(structure.first_piece, at, side="right") - 1
                    part[of_constants[rate]] += sample.timelines.constants.T @ change
            return part

        information = sum(self._over_batches(differences), np.zeros((structure.size, structure.size)))
        return (information + information.T) / 2

    def sampling_products(self, parameters: Floats, inverse: Floats) -> Floats:
        """Σ w (w − least weight) s s' over the subjects' scores s, for the sandwich covariance.

        The fit is drawn towards a heavily weighted subject, which shrinks its score. To correct that, each score is
        multiplied by 1 + its leverage, w s' `inverse` s.
        """
        least = self.weights.min()

        def products(weights: Floats, sample: Sample, draws: Draws) -> Floats:
            scores = self._by_subject(sample, draws, parameters)[1]
            inflation = 1 + weights * np.vecdot(scores @ inverse, scores)
            return np.asarray((scores.T * weights * (weights - least) * inflation**2) @ scores)

        return sum(self._over_batches(products), np.zeros_like(inverse))

    def _over_batches(self, work: Callable[[Floats, Sample, Draws], object]) -> Iterator[Floats]:
        def run(batch: tuple[Ints, Sample, Draws]) -> object:
            # A trial point may overflow. The optimiser sees that from the result.
            with np.errstate(all="ignore"):
                return work(self.weights[batch[0]], *batch[1:])

        return self.mapper(run, self.batches)

    def _by_subject(self, sample: Sample, draws: Draws, parameters: Floats) -> tuple[Floats, Floats]:
        """Each subject's log likelihood and score, conditional on surviving to entry."""
        if self.paths_only:
            return _of_paths(self.structure, sample.timelines, parameters)
        values, scores = _of_timelines(self.structure, sample.timelines, draws, parameters)
        if len(sample.late_entrants):
            entry_values, entry_scores = _of_timelines(self.structure, sample.before_entry, draws, parameters)
            values[sample.late_entrants] -= entry_values
            scores[sample.late_entrants] -= entry_scores
        return values, scores


def _of_timelines(
    structure: Structure, timelines: Timelines, draws: Draws, parameters: Floats
) -> tuple[Floats, Floats]:
    paths = Paths.draw(structure, timelines, parameters, draws)
    intensities = Intensities.of(structure, timelines, parameters, paths)
    values, d_log_rate, d_count = log_likelihoods(RecursionInputs.of(structure, timelines, intensities))
    if structure.exact_time:
        # An exact outcome time contributes the hazard itself, and not its integral over the last interval.
        values -= np.where(timelines.cause >= 0, np.log(timelines.length[timelines.first[1:] - 2]), 0)
    return values + paths.density, scores(structure, timelines, parameters, paths, d_log_rate, d_count)


def _of_paths(structure: Structure, timelines: Timelines, parameters: Floats) -> tuple[Floats, Floats]:
    """The log likelihoods and scores of the covariate paths alone."""
    values = np.zeros(len(timelines))
    scores = np.zeros((len(timelines), structure.size))
    for at, given in conditionals(structure, timelines).items():
        positions = structure.path_parameters[at]
        values += at_parameters(given, parameters[positions])[0]
        scores[:, positions] = derivatives(given, parameters[positions])[0]
    return values, scores
