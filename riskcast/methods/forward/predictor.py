"""What follows from each cause's rate in each step, however a fit gives those rates."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from riskcast.methods.curves import Curve, Curves
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.cycle.outlook import HIGHEST_RATE, Outlook
from riskcast.methods.forward.economy.outlook import Economy
from riskcast.methods.forward.estimate import ForwardEstimate
from riskcast.methods.forward.hazards import HIGHEST, LOWEST
from riskcast.methods.forward.incidence import IncidenceStep
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.numerics.arrays import Floats, at_start

_SUBJECTS_AT_ONCE = 2**14
Estimate = TypeVar("Estimate", ForwardEstimate, SmoothEstimate)


@dataclass(frozen=True, eq=False)
class IntensityPredictor(ABC, Generic[Estimate]):
    """Its inputs are subjects by terms. With external series they are `Situated`, and the next column holds each
    subject's situation. With a cycle, the last holds the date of each landmark."""

    estimate: Estimate
    cycle: CreditCycle | None = None
    economy: Economy | None = None

    @property
    def parameters(self) -> Floats:
        return self.estimate.parameters

    def for_portfolio(self, values: Floats, horizon: int) -> Floats:
        return values

    def sort_keys(self, values: Floats) -> Floats:
        return np.asarray(values).T

    def rough(self, values: Floats) -> Floats:
        return values

    def probabilities(self, values: Floats, horizon: int) -> Floats:
        parts = (values[start : start + _SUBJECTS_AT_ONCE] for start in range(0, len(values), _SUBJECTS_AT_ONCE))
        found = (self.event_probability(each, self.parameters.reshape(1, -1), horizon) for each in parts)
        return np.concatenate([np.concatenate(list(each)).T for each in found])

    def event_probability(self, values: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        terms, outlook = self._read(values, horizon)
        active = np.ones((len(parameters), len(values)), dtype=parameters.dtype)
        total = np.zeros_like(active)
        for rates, _ in averaged(self._rates_by_step(terms, parameters, horizon), outlook):
            total = total + active * self._step.chance(rates, 0)
            active *= np.exp(-rates.sum(axis=0))
            yield total

    def still_active(self, values: Floats, horizon: int) -> Floats:
        terms, outlook = self._read(values, horizon)
        by_step = averaged(self._rates_by_step(terms, self.parameters.reshape(1, -1), horizon), outlook)
        return np.asarray(np.exp(-np.cumsum([rates.sum(axis=0)[0] for rates, _ in by_step], axis=0)).T)

    def cycle_errors(self, values: Floats, horizon: int) -> Floats | float:
        outlook = self._read(values, horizon)[1]
        return outlook.errors[0, :horizon] if outlook else 0.0

    def futures(self, values: Floats, horizon: int) -> Floats | None:
        if self.economy:
            return self.economy.futures(values, horizon)
        return self.cycle.relative_paths(int(values[:, -1].max()), horizon) if self.cycle else None

    def outlook(self, values: Floats, horizon: int) -> Outlook | None:
        """The future of the cycle and of any series, as these subjects face it."""
        if self.economy:
            return self.economy.outlook(values, horizon)
        return self.cycle.outlook(values[:, -1], horizon) if self.cycle else None

    def step_chances(self, values: Floats, horizon: int) -> Floats:
        by_step = self._rates_by_step(self._terms(values), self.parameters.reshape(1, -1), horizon)
        rates = np.concatenate(list(by_step), axis=1)
        if self.economy:
            rates = np.minimum(rates * self.economy.multipliers(values, horizon), HIGHEST_RATE)
        return np.array([self._step.chance(rates, cause).T for cause in range(len(rates))])

    @abstractmethod
    def _rates_by_step(self, terms: Floats, parameters: Floats, horizon: int) -> Iterator[Floats]:
        """Causes by draws by subjects, with no cycle, in the precision of `parameters`: a flattened row a draw."""

    def _terms(self, values: Floats) -> Floats:
        return np.asarray(values)[:, : len(self.estimate.mean)].T

    def _read(self, values: Floats, horizon: int) -> tuple[Floats, Outlook | None]:
        """Terms by subjects, and their outlook."""
        return self._terms(values), self.outlook(values, horizon)

    def _curves(self, rates: Floats, d_rates: Floats, covariance: Floats) -> Curves:
        """`rates` is subjects by causes by steps, and each `d_` array adds an axis of what the covariance describes."""
        survival = Curve(rates[:, 0].cumsum(axis=1), d_rates[:, 0].cumsum(axis=1), rising=False)
        if not self.estimate.spec.exits:
            return Curves([Curve(survival.hazard, survival.gradient, rising=True)], survival, survival, covariance)
        active = Curve(rates.sum(axis=1).cumsum(axis=1), d_rates.sum(axis=1).cumsum(axis=1), rising=False)
        reached, d_log_reached = np.exp(-at_start(active.hazard)), -at_start(active.gradient)
        by_cause, found = rates.swapaxes(0, 1), dict[int, tuple[Floats, Floats]]()
        for cause, rivals in enumerate(self._step.rivals):
            chance = reached * self._step.chance(by_cause, cause)
            in_own, in_rivals = self._step.log_slopes(by_cause, cause)
            d_log = d_log_reached + (in_own / by_cause[cause])[..., None] * d_rates[:, cause]
            d_log += in_rivals[..., None] * d_rates[:, rivals].sum(axis=1)
            found[cause] = chance.cumsum(axis=1), (chance[..., None] * d_log).cumsum(axis=1)
        causes = [_incidence(found, cause, active) for cause in range(len(found))]
        return Curves(causes, survival, active, covariance)

    @cached_property
    def _step(self) -> IncidenceStep:
        return IncidenceStep(self.estimate.spec)


def as_rates(log_rates: Floats) -> Floats:
    return np.exp(np.clip(log_rates, LOWEST, HIGHEST, out=log_rates), out=log_rates)


def averaged(by_step: Iterable[Floats], outlook: Outlook | None) -> Iterator[tuple[Floats, Floats]]:
    """Each step's rates, by cause first, averaged over any cycle; and their slopes in the log rates."""
    earlier: Floats | float = 0.0
    for step, rates in enumerate(by_step):
        if outlook is None:
            yield rates, rates
        else:
            averaged, slopes, earlier = outlook.average(rates[:, None], step, earlier)
            yield averaged[:, 0], slopes[:, 0]


def _incidence(found: dict[int, tuple[Floats, Floats]], cause: int, active: Curve) -> Curve:
    """A cause's cumulative probability as a hazard. Near 1 it is worked out from what remains."""
    probability, gradient = found[cause]
    hazard, rest = -np.log1p(-np.minimum(probability, 0.5)), 1 - probability
    if (likely := probability > 0.5).any():
        others = [parts for other, parts in found.items() if other != cause]
        alive = np.exp(-active.hazard)
        rest = np.where(likely, alive + sum(part for part, _ in others), rest)
        d_rest = sum(part for _, part in others) - alive[..., None] * active.gradient
        hazard = np.maximum.accumulate(np.where(likely, -np.log(rest), hazard), axis=1)
        gradient = np.where(likely[..., None], -d_rest, gradient)
    return Curve(hazard, gradient / rest[..., None], rising=True)
