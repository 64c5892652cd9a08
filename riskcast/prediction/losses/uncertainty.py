"""The error of an expected loss, from the parameters and from what is not known of the cycle's present state."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.losses.exposures import Exposures
from riskcast.prediction.request import PredictionRequest
from riskcast.spec.requests import CycleBasis

_FEWEST_SAMPLED = 20


@dataclass(frozen=True)
class LossGradients:
    """Each ends in an axis of the parameters and then of the cycle's state, whose variance is 1."""

    by_group: Floats
    by_scenario: Floats
    by_period: Floats
    covariance: Floats

    @classmethod
    def of(
        cls,
        scenarios: Sequence[tuple[float, PredictionRequest]],
        exposures: Exposures,
        group: Ints,
        loss: Floats,
        window: Floats,
        cycle: CycleBasis,
    ) -> Self:
        """`window` is by loan: the periods whose losses count. A gradient changes smoothly from loan to loan, so a
        large group's comes from a sample."""
        fitted, groups = scenarios[0][1].model.fitted, int(group.max()) + 1
        most = max(min(fitted.TYPICAL_ROWS // 4, 2 * fitted.TYPICAL_ROWS // len(np.unique(group))), _FEWEST_SAMPLED)
        weight = np.zeros(len(loss))
        for own in (np.flatnonzero((group == at) & (loss > 0)) for at in np.unique(group)):
            weight[own] = _sampling_weights(loss[own], most)
        chosen, predictor, reach = weight > 0, fitted.predictor, int(np.ceil(window.max(initial=1)))
        size = predictor.parameters.size + 1
        by_group, by_scenario, by_period = (np.zeros((each, size)) for each in (groups, len(scenarios), reach))
        costs = exposures.take(chosen).costs(reach) * counted_shares(window[chosen], reach) * weight[chosen]
        for at, (probability, request) in enumerate(scenarios if chosen.any() else ()):
            sample = request.of_subjects(chosen)
            inputs = predictor.rough(fitted.lenient().cohort(sample.selection, reach, sample.scenarios, cycle).inputs)
            values, errors = predictor.for_portfolio(inputs, reach), predictor.cycle_errors(inputs, reach)
            for own in np.unique(group[chosen]):
                loans = group[chosen] == own
                incidence, slopes = predictor.event_chances(
                    values[loans], costs[:, loans], np.full(loans.sum(), reach), reach
                )
                in_state = (np.diff(incidence, axis=0, prepend=0) * (costs * errors)[:, loans]).sum(axis=1)
                gradient = np.column_stack([slopes, in_state])
                by_group[own] += probability * gradient.sum(axis=0)
                by_scenario[at] += gradient.sum(axis=0)
                by_period += probability * gradient
        return cls(by_group, by_scenario, by_period, predictor.covariance)

    def error(self, gradient: Floats) -> float:
        return float(np.sqrt(max(gradient[:-1] @ self.covariance @ gradient[:-1], 0) + gradient[-1] ** 2))


def counted_shares(window: Floats, periods: int) -> Floats:
    """Periods by loans: how much of each period lies within the loan's window."""
    return np.asarray(np.clip(window - np.arange(periods)[:, None], 0, 1))


def _sampling_weights(loss: Floats, most: int) -> Floats:
    """Loans are taken in proportion to their losses, at even steps along those in order of size."""
    if len(loss) <= most:
        return np.ones(len(loss))
    order = np.argsort(loss, kind="stable")
    taken = order[np.searchsorted(loss[order].cumsum(), (np.arange(most) + 0.5) / most * loss.sum())]
    return np.asarray(np.bincount(taken, minlength=len(loss)) * loss.sum() / most / loss)
