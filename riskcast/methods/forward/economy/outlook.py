"""The series' futures and the rest of the cycle's, together, as multipliers of the hazards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from riskcast.methods.cycle.credit_cycle import THROUGH_THE_CYCLE, CreditCycle
from riskcast.methods.cycle.outlook import Outlook, summarise_paths
from riskcast.methods.cycle.paths import FARTHEST, PATHS, normal_scores
from riskcast.methods.forward.economy.dynamics import FIRST_STREAM, by_step
from riskcast.methods.forward.economy.effects import SeriesEffects
from riskcast.methods.forward.economy.paths import SeriesPaths, Situated
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.terms.number import NumberTerm

# In periods: by then a series has forgotten where it started.
_SETTLED = 100
_LARGEST_EFFECT = 30.0
_MOST_REMEMBERED = 256


@dataclass(frozen=True, eq=False)
class Economy:
    """Its methods take `Situated` rows, which end with the situation and, if there is a cycle, the date."""

    terms: tuple[NumberTerm, ...]
    effects: SeriesEffects
    cycle: CreditCycle | None
    block_at: Ints
    """Causes by the fitted steps."""

    def outlook(self, values: Floats, horizon: int) -> Outlook:
        paths, situation, date = self._read(values)
        _, first, place = np.unique(situation * (np.ptp(date) + 1) + date - date.min(), True, True)
        steps, situation, date = max(horizon, self.block_at.shape[1]), situation[first], date[first]
        is_forecast, distances = paths.is_forecast[situation], _distances(paths, situation, date, steps)
        found = [
            self._spread(day, tuple(own), steps) for day, own in zip(date.tolist(), is_forecast.tolist(), strict=True)
        ]
        summaries, absorbed = (np.stack(each, axis=-1) for each in zip(*found, strict=True))
        summaries[0] *= np.exp(self._log_multipliers(distances, paths.regional[situation]))
        errors = np.sqrt(summaries[3] ** 2 + (self._errors(distances, absorbed) ** 2).sum(axis=0))
        # A linear model takes a block's error from its first step, so each step gets its block's mean.
        errors[:, : self.block_at.shape[1]] = self._block_means @ errors[:, : self.block_at.shape[1]]
        summaries[3] = errors
        return Outlook(summaries, place)

    def multipliers(self, values: Floats, horizon: int) -> Floats:
        """Of the series alone, on their expected paths: causes by steps by subjects."""
        paths, situation, _ = self._read(values)
        distances = paths.distances.take(np.arange(horizon), axis=2, mode="clip")
        return np.exp(self._log_multipliers(distances, paths.regional))[..., situation]

    def futures(self, values: Floats, horizon: int) -> Floats:
        """As `Predictor.futures`. Where situations differ, the series are at their mean over the subjects."""
        paths, situation, date = self._read(values)
        own, counts = np.unique(situation, return_counts=True)
        latest, is_forecast = int(date.max()), np.asarray(paths.is_forecast[own].any(axis=0))
        distances = np.average(_distances(paths, own, np.full(len(own), latest), horizon), 0, counts)[None]
        absorbed = self._spread(latest, tuple(is_forecast.tolist()), max(horizon, self.block_at.shape[1]))[1]
        errors = self._errors(distances, absorbed[:, :, :horizon, None])
        found = self._noise(latest, is_forecast, horizon) + self._log_multipliers(distances, 0 * paths.regional[:1])
        for cause in range(len(found)):
            scores = [normal_scores(FIRST_STREAM + at, cause, 1) for at in range(len(errors))]
            found[cause] += errors[:, cause, :, 0].T @ scores
        return found + self.cycle.relative_paths(latest, horizon) if self.cycle else found

    def _read(self, values: Floats) -> tuple[SeriesPaths, Ints, Ints]:
        assert isinstance(values, Situated), "these rows have lost their series' paths"
        columns = np.asarray(values)[:, -2 if self.cycle else -1 :].astype(np.int64)
        return values.paths, columns[:, 0], columns[:, -1] * bool(self.cycle)

    def _blocks(self, steps: int) -> Ints:
        return self.block_at.take(np.arange(steps), axis=1, mode="clip")

    def _log_multipliers(self, distances: Floats, regional: Floats) -> Floats:
        """Causes by steps by situations."""
        blocks, (level, slopes, regional_slopes, _) = self._blocks(distances.shape[2]), self._arrays
        found = np.einsum("cks,nsk->ckn", slopes[blocks], distances) + regional_slopes[blocks] @ regional.T
        return np.asarray((found + level[blocks, None]).clip(-_LARGEST_EFFECT, _LARGEST_EFFECT))

    def _errors(self, distances: Floats, absorbed: Floats) -> Floats:
        """What the slopes' independent errors add to the log rates: errors by causes by steps by situations."""
        roots = self._arrays[3][self._blocks(distances.shape[2])]
        found = np.einsum("ckse,nsk->eckn", roots, distances) + absorbed
        return np.asarray(found.clip(-_LARGEST_EFFECT, _LARGEST_EFFECT))

    def _noise(self, date: int, is_forecast: Flags, steps: int) -> Floats:
        """What the surprises of the series that are forecast add to the log rates: causes by steps by paths."""
        slopes, found = self._arrays[1][self._blocks(steps)], np.zeros((len(self.block_at), steps, PATHS))
        if not is_forecast.any():
            return found
        is_unknown = date == THROUGH_THE_CYCLE
        noise = self._surprises(steps - 1 + _SETTLED * is_unknown)
        for at in is_forecast.nonzero()[0].tolist():
            covariate = self.terms[at].covariate
            own = by_step(np.pad(noise[at], ((0, 0), (covariate.periods_read, 0))), covariate, steps).T
            if is_unknown:
                own = own * self.effects.spreads[at] / np.maximum(own.std(axis=1, keepdims=True), 1e-300)
            found += slopes[:, :, at, None] * own
        return found.clip(-FARTHEST, FARTHEST)

    @cached_property
    def _surprises(self) -> Callable[[int], Floats]:
        return lru_cache(2)(self.effects.dynamics.noise)

    @cached_property
    def _spread(self) -> Callable[[int, tuple[bool, ...], int], tuple[Floats, Floats]]:
        return lru_cache(_MOST_REMEMBERED)(self._find_spread)

    def _find_spread(self, date: int, is_forecast: tuple[bool, ...], steps: int) -> tuple[Floats, Floats]:
        """The summaries of all that is random, as 4 by causes by steps. And, as errors by causes by steps, how the
        cycle makes up for each error in the slopes: one that is too steep leaves a lower level for it to find."""
        noise, errors = self._noise(date, np.array(is_forecast), steps), self._arrays[3].shape[2]
        if self.cycle is None:
            summaries = [summarise_paths(each, np.zeros(steps)) for each in noise]
            absorbed = -np.einsum("bse,bs->eb", self._arrays[3], np.mean(self.effects.history, axis=2))
            return np.stack(summaries, axis=1), absorbed[:, self._blocks(steps)]
        ((_, causes),) = self.cycle.futures([date], steps)
        summaries = [summarise_paths(paths + own, error) for (paths, error), own in zip(causes, noise, strict=True)]
        absorbed = np.empty((errors, len(causes), steps))
        for at, cycle in enumerate(self._cycles_in_error):
            ((_, moved),) = cycle.futures([date], steps)
            absorbed[at] = [(new - old).mean(axis=1) for (new, _), (old, _) in zip(moved, causes, strict=True)]
        return np.stack(summaries, axis=1), absorbed

    @cached_property
    def _cycles_in_error(self) -> list[CreditCycle]:
        """As it would be with the slopes one standard error off, in each of their independent directions."""
        assert self.cycle
        shifts = np.einsum("bse,bsp->ebp", self._arrays[3], self.effects.history)
        expected = (np.array(self.cycle.expected) * np.exp(shifts)).tolist()
        return [replace(self.cycle, expected=tuple(map(tuple, each))) for each in expected]

    @cached_property
    def _arrays(self) -> list[Floats]:
        effects = self.effects
        return [np.array(each) for each in (effects.level, effects.slopes, effects.regional_slopes, effects.roots)]

    @cached_property
    def _block_means(self) -> Floats:
        """Causes by steps by steps."""
        same = self.block_at[:, :, None] == self.block_at[:, None]
        return np.asarray(same / same.sum(axis=2, keepdims=True))


def _distances(paths: SeriesPaths, situation: Ints, date: Ints, steps: int) -> Floats:
    """Through the cycle, nothing is known of a series that no scenario gives."""
    unknown = paths.is_forecast[situation] & (date == THROUGH_THE_CYCLE)[:, None]
    return np.asarray(paths.distances[situation].take(np.arange(steps), axis=2, mode="clip") * ~unknown[..., None])
