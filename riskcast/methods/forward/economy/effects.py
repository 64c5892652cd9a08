"""The series' effects on each block of steps: how they are learned, and how they are reported."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.series import SeriesReader
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, quote
from riskcast.methods.cycle.credit_cycle import CreditCycle, cycle_periods
from riskcast.methods.forward.economy.counts import CellCounts
from riskcast.methods.forward.economy.dynamics import Dynamics
from riskcast.methods.forward.economy.regression import regress
from riskcast.methods.forward.estimate import ForwardEstimate, coefficient_frame
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.numerics.arrays import Floats, Ints, matrix_function
from riskcast.spec import INTERCEPT, Spec
from riskcast.terms.number import NumberTerm
from riskcast.terms.series import long_run_means, on_scale

_SIGNS = {None: 0, "increasing": 1, "decreasing": -1}
_SIGNIFICANT = 1.96


@dataclass(frozen=True)
class SeriesEffects:
    """Its fields are part of the stored format. Each list is by block, and then by series.

    A block's log rate gains its `level`, its `slopes` times each series' distance from its region's long-run mean,
    and its `regional_slopes` times that mean's distance from the mean of all regions. The last differ from the slopes
    as far as other terms, such as a category of regions, have already told the regions apart.
    """

    level: list[float]
    slopes: list[list[float]]
    regional_slopes: list[list[float]]
    roots: list[list[list[float]]]
    """Of the slopes' covariance."""
    history: list[list[list[float]]]
    """Then by the cycle's period: the mean distance among those at risk."""
    spreads: list[float]
    """By series alone: the standard deviation of those distances."""
    outcomes: list[float]
    dynamics: Dynamics

    @classmethod
    def learn(
        cls, book: SurvivalData, panel: Panel, estimate: ForwardEstimate | SmoothEstimate, cycle: CreditCycle
    ) -> tuple[Self, CreditCycle]:
        """And what they leave of the cycle."""
        assert panel.series
        terms, values, used, readers = panel.series
        means = np.array([centres(term, reader)[reader.pair] for term, reader in zip(terms, readers, strict=True)])
        regressors = np.concatenate([values - means, means - [centres(term) for term in terms]])
        varies = np.ptp(regressors, axis=1) > 1e-9 * np.tile(np.abs(values).max(axis=1), 2)
        scales = np.where(varies, _spreads(regressors, panel), 1)
        period_of, periods = cycle_periods(book, cycle.calendar), len(cycle.observed[0])
        counts = CellCounts.of(panel, estimate, cycle, period_of, _regions(readers), regressors / scales[:, None])

        signs = np.array([_SIGNS[term.covariate.monotone] for term in terms] + [0] * len(terms))
        by_cause = [
            regress(counts, sorted(set(blocks)), np.tile(used[cause], 2) & varies, signs * (cause == 0))
            for cause, blocks in enumerate(cycle.series_at)
        ]
        slopes, roots = (np.concatenate(each) for each in zip(*by_cause, strict=True))
        multipliers = counts.mean_by_period(np.exp(np.matvec(counts.regressors, slopes)), periods)
        expected = np.array(cycle.expected) * np.where(multipliers > 0, multipliers, 1)
        # The cycle keeps its long-run mean, which a model with no cycle has to take over.
        level = np.log((np.sum(cycle.expected, axis=1) + 1e-9) / (expected.sum(axis=1) + 1e-9))
        expected *= np.exp(level)[:, None]
        rest = replace(cycle, expected=tuple(map(tuple, expected.tolist())), is_remainder=True)
        size = len(terms)
        history = [counts.mean_by_period(counts.regressors[..., at], periods) * scales[at] for at in range(size)]
        effects = cls(
            level=(level + cycle.long_run() * (not panel.has_cycle)).tolist(),
            slopes=(slopes / scales)[:, :size].tolist(),
            regional_slopes=(slopes / scales)[:, size:].tolist(),
            roots=[
                (matrix_function(each @ each.T, np.sqrt) / scales[:size, None]).tolist() for each in roots[:, :size]
            ],
            history=np.stack(history, axis=1).tolist(),
            spreads=(scales * varies)[:size].tolist(),
            outcomes=cycle.outcomes().tolist(),
            dynamics=Dynamics.learn(terms, book, cycle.calendar),
        )
        return effects, rest

    @cached_property
    def errors(self) -> Floats:
        """Of the slopes."""
        return np.asarray(np.linalg.norm(self.roots, axis=2))

    def contrasts(self, change: Floats, blocks: Ints) -> tuple[Floats, Floats]:
        """As `FittedMethod.contrasts`, of a change in the series, which is series by points."""
        errors = np.linalg.norm(np.array(self.roots)[blocks].swapaxes(1, 2) @ change, axis=1)
        return np.array(self.slopes)[blocks] @ change, errors

    def added_to(
        self, others: pl.DataFrame, spec: Spec, terms: Sequence[NumberTerm], block_at: Ints, *, at_zero: bool
    ) -> pl.DataFrame:
        """The coefficients of the other terms, with these. The intercept is with each term at 0, or at its mean."""
        offset, error = self.contrasts(-at_zero * np.array([centres(term) for term in terms]), block_at.ravel())
        is_intercept, names = (others["term"] == INTERCEPT).to_numpy(), others["term"].unique(maintain_order=True)[1:]
        estimates, errors = others["estimate"].to_numpy().copy(), others["std_error"].to_numpy().copy()
        estimates[is_intercept] += offset[:, 0] + np.array(self.level)[block_at.ravel()]
        errors[is_intercept] = np.hypot(errors[is_intercept], error[:, 0])
        estimates, errors = (
            np.concatenate([first.reshape(*block_at.shape, -1), own[block_at]], axis=2)
            for first, own in ((estimates, np.array(self.slopes)), (errors, self.errors))
        )
        return coefficient_frame(spec, [*names, *(term.covariate.label for term in terms)], estimates, errors)

    def notices(self, spec: Spec, terms: Sequence[NumberTerm], block_at: Ints) -> Iterator[Notice]:
        """Of a series that does nothing clear to the first cause that uses it, at the step that sees most."""
        for at, covariate in enumerate(term.covariate for term in terms):
            cause = next(at for at, each in enumerate(spec.causes) if covariate.acts_on(each.name))
            slope, error = (np.array(each)[block_at[cause, 0], at] for each in (self.slopes, self.errors))
            if abs(slope) > _SIGNIFICANT * error:
                continue
            found = f"its effect is {slope:.3g}, with a standard error of {error:.3g}. A scenario's result is as unsure"
            if slope == 0 and covariate.monotone:
                found = "the data lean against its `monotone` sign, so its effect is 0. A scenario will not move it"
            detail = (
                f"The series {quote(covariate.label)} explains nothing of {quote(spec.causes[cause].name)} that chance "
                f"could not: {found}. Use a longer history or fewer series, or remove it."
            )
            yield Notice("weak_series", detail)


def centres(term: NumberTerm, reader: SeriesReader | None = None) -> Floats:
    """The term with its series at the long-run mean: for each of a reader's pairs, or else of all regions."""
    means = long_run_means(term, reader.series, reader.key) if reader else long_run_means(term)
    return on_scale(means, term.covariate) * (term.covariate.summary != "trend")


def _spreads(regressors: Floats, panel: Panel) -> Floats:
    """Standard deviations in which each date counts once, since a growing book has most of its rows in a few years."""
    date = np.repeat(panel.last_date - panel.last_landmark, panel.landmarks) + np.arange(regressors.shape[1])
    date -= date.min()
    weights = 1 / np.bincount(date)[date]
    distances = regressors - np.average(regressors, 1, weights)[:, None]
    return np.sqrt(np.average(distances**2, 1, weights))


def _regions(readers: Sequence[SeriesReader]) -> Ints:
    """By landmark: a number for its keys in all the joins."""
    region = np.zeros(len(readers[0].pair), dtype=np.int64)
    for reader in (each for each in readers if len(each.series.ids) > 1):
        region = np.unique(region * len(reader.series.ids) + reader.key[reader.pair], return_inverse=True)[1]
    return region
