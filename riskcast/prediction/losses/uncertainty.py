"""The error of an expected loss, from the parameters and from what is not known of the cycle's present state."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.losses.book import Book

_FEWEST_SAMPLED = 20


@dataclass(frozen=True)
class LossGradients:
    """Each ends in an axis of the parameters and then of the cycle's state, whose variance is 1."""

    by_group: Floats
    by_scenario: Floats
    by_period: Floats
    covariance: Floats

    @classmethod
    def of(cls, book: Book, loans: pl.DataFrame) -> Self:
        """`loans` has each one's `group`, `loss` and `window`: the periods whose losses count. A gradient changes
        smoothly from loan to loan, so a large group's comes from a sample."""
        fitted, scenarios, cycle = book.request.model.fitted, book.request.weighted(book.options), book.options.cycle
        predictor, groups = fitted.predictor, loans["group"].n_unique()
        group, loss, window = (
            loans[name].to_numpy()[: len(book.request.scenarios)] for name in ("group", "loss", "window")
        )
        size, reach = predictor.parameters.size + 1, int(np.ceil(window.max(initial=1)))
        by_group, by_scenario, by_period = (np.zeros((each, size)) for each in (groups, len(scenarios), reach))
        most, weight = max(fitted.TYPICAL_ROWS // max(4, groups // 2), _FEWEST_SAMPLED), np.zeros(len(loss))
        for own in (np.flatnonzero((group == at) & (loss > 0) & (window > 0)) for at in range(groups)):
            weight[own] = _sampling_weights(loss[own], most)
        if not (book.open and (chosen := weight > 0).any()):
            return cls(by_group, by_scenario, by_period, predictor.covariance)
        costs = book.open.exposures.take(chosen).costs(reach) * counted_shares(window[chosen], reach) * weight[chosen]
        for at, (probability, request) in enumerate(scenarios):
            sample = request.of_subjects(chosen)
            inputs = predictor.rough(fitted.lenient().cohort(sample.selection, reach, sample.scenarios, cycle).inputs)
            values, errors = predictor.for_portfolio(inputs, reach), predictor.cycle_errors(inputs, reach)
            for own in np.unique(group[chosen]):
                its = group[chosen] == own
                incidence, slopes = predictor.event_chances(
                    values[its], costs[:, its], np.full(its.sum(), reach), reach
                )
                in_state = (np.diff(incidence, axis=0, prepend=0) * (costs * errors)[:, its]).sum(axis=1)
                gradient = np.column_stack([slopes, in_state])
                by_group[own] += probability * gradient.sum(axis=0)
                by_scenario[at] += gradient.sum(axis=0)
                by_period += probability * gradient
        return cls(by_group, by_scenario, by_period, predictor.covariance)

    def error(self, gradient: Floats) -> float:
        return float(np.sqrt(max(gradient[:-1] @ self.covariance @ gradient[:-1], 0) + gradient[-1] ** 2))


def counted_shares(window: Floats | Ints, periods: int) -> Floats:
    """Periods by loans: how much of each period lies within the loan's window."""
    return np.asarray(np.clip(window - np.arange(periods, dtype=np.float64)[:, None], 0, 1))


def _sampling_weights(loss: Floats, most: int) -> Floats:
    """Loans are taken in proportion to their losses, at even steps along those in order of size."""
    if len(loss) <= most:
        return np.ones(len(loss))
    order = np.argsort(loss, kind="stable")
    taken = order[np.searchsorted(loss[order].cumsum(), (np.arange(most) + 0.5) / most * loss.sum())]
    return np.asarray(np.bincount(taken, minlength=len(loss)) * loss.sum() / most / loss)
