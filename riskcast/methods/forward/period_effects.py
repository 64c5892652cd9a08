"""The prior on a block's calendar effects: a persistent part and a passing part, of sizes that the data choose.

Under this prior a covariate that only moves with the calendar is told from the effects by the differences between
periods, and its error says so. With no sign of a cycle the effects shrink away, and the fit is the paper's.
"""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.linalg import block_diag

from riskcast.data.calendar import Calendar
from riskcast.methods.forward.basis import Basis
from riskcast.methods.forward.covariance import Optimum
from riskcast.methods.forward.likelihood import BlockOutcomes, Exposure, Likelihoods, outcome_terms
from riskcast.methods.forward.newton import NewtonSearch
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import DateBins
from riskcast.numerics.arrays import Floats

MOST_EFFECTS = 96
"""A longer calendar has one effect for every few periods."""
FIRST_VARIANCE = 0.5
"""Of each effect in the first, rough fit."""

_PERSISTENCES, _PASSING_SHARES = (0.7, 0.9, 0.97), (0.02, 0.5)
_SDS = np.geomspace(0.01, 2, 17)
# Half the weight is on there being no cycle.
_LOG_PRIOR = np.log(np.append(len(_SDS) - 1, np.ones(len(_SDS) - 1)))


def date_bins(calendar: Calendar) -> DateBins:
    width = -(-calendar.periods // MOST_EFFECTS)
    return DateBins(-(-calendar.periods // width), width)


def add_period_effects(
    search: NewtonSearch, plain: Likelihoods, calendar: Calendar
) -> tuple[NewtonSearch, Likelihoods]:
    """From a rough fit without effects, to the start of a fit with them, under the priors that the data choose."""
    (blocks, terms), bins = search.points.shape, date_bins(calendar)
    every = np.arange(blocks)
    vague = np.eye(bins.count) / FIRST_VARIANCE
    # Half an outcome, added to keep an intercept finite, has no date.
    none = np.eye(bins.count) / _SDS[0] ** 2
    padded = [own.padded for own in plain.outcomes]
    first = np.array([block_diag(plain.precision[0], none if each else vague) for each in padded])
    likelihoods = replace(plain, exposure=replace(plain.exposure, bins=bins), precision=first)
    # Each effect starts at its bin's shrunk ratio of outcomes to expected ones, from which one Newton step is enough.
    expected = likelihoods.exposure.sums(search.points)[0][:, 0].T
    observed = np.array([np.bincount(bins.of(own.dates), own.weights, bins.count) for own in plain.outcomes])
    start = np.log((observed + 1 / FIRST_VARIANCE) / (expected + 1 / FIRST_VARIANCE))
    search = search.with_more(np.where(np.array(padded)[:, None], 0, start))
    search.measure(likelihoods, every)
    target = search.points + np.matvec(search.inverses, likelihoods.value_and_gradient(search.points)[1])

    chosen = first.copy()
    for block in (at for at in range(blocks) if not padded[at] and at not in search.failures):
        # By the inverse of a partitioned matrix, the coefficients are integrated out of this.
        posterior = np.linalg.inv(search.inverses[block, terms:, terms:])
        chosen[block, terms:, terms:] = choose_precision(posterior - vague, posterior @ target[block, terms:])
    search.assume(search.information - first + chosen, every)
    return search, replace(likelihoods, precision=chosen)


def choose_precision(information: Floats, evidence: Floats, *, expect_cycle: bool = False) -> Floats:
    """The inverse of the effects' covariance, averaged over the candidates by their marginal likelihoods.

    With the coefficients integrated out, the log-likelihood of effects g is about evidence · g − g' information g / 2.
    With `expect_cycle` the prior is even over their sizes, and gives no special weight to there being none.
    """
    correlations, roots = _candidates(len(evidence))
    curvatures, axes = np.linalg.eigh(roots @ information @ roots)
    pulls = np.vecmat(roots @ evidence, axes)[:, None] ** 2
    variances = _SDS[:, None] ** 2
    gains = 1 + variances * np.maximum(curvatures, 0)[:, None]
    log_weights = (variances * pulls / gains - np.log(gains)).sum(axis=2) / 2
    log_weights += np.log(_SDS) if expect_cycle else _LOG_PRIOR
    weights = np.exp(log_weights - log_weights.max())
    return np.linalg.inv(np.tensordot(weights @ _SDS**2 / weights.sum(), correlations, 1))


@cache
def _candidates(effects: int) -> tuple[Floats, Floats]:
    """Correlation matrices, and their symmetric roots."""
    apart = np.abs(np.subtract.outer(np.arange(effects), np.arange(effects)))
    correlations = np.array(
        [(1 - share) * each**apart + share * np.eye(effects) for each in _PERSISTENCES for share in _PASSING_SHARES]
    )
    values, axes = np.linalg.eigh(correlations)
    return correlations, (axes * np.sqrt(values)[:, None]) @ axes.swapaxes(1, 2)


def count_outcomes(panel: Panel, basis: Basis, optimum: Optimum, exposure: Exposure, periods: int) -> Floats:
    """The outcomes seen, and those expected with no calendar effect: each as blocks by the outcome's period.

    A block is counted at its first step. Where outcomes are not rare they are not Poisson, so both counts are
    adjusted to give a Poisson likelihood the true one's slope and curvature at the estimate.
    """
    steps = replace(optimum.steps, length=np.ones_like(optimum.steps.length))
    by_date, counts = DateBins(periods), np.zeros((2, len(steps), periods))
    survivors = replace(exposure, steps=steps, bins=by_date).sums(optimum.coefficients)[0][:, 0].T
    exact_time = panel.spec.options.likelihood == "exact_time"
    for block, start in enumerate(np.minimum(steps.start, periods).tolist()):
        own, point = BlockOutcomes.of(panel, basis, steps, block), optimum.coefficients[block]
        effect = optimum.effects[block, optimum.bins.of(own.dates)]
        _, slope, curvature = outcome_terms(point @ own.design + effect, exact_time=exact_time)
        seen, expected = (
            np.bincount(by_date.of(own.dates), own.weights * each, periods)
            for each in (slope + curvature, curvature * np.exp(-effect))
        )
        if not optimum.padded[block]:
            counts[:, block, start:] = seen[: periods - start], (survivors[block] + expected)[: periods - start]
    return counts
