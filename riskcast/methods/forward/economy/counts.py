"""The outcomes seen and expected in each period and region, with the series as they stood there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.forward.estimate import ForwardEstimate
from riskcast.methods.forward.likelihood import outcome_terms
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import last_survived, rate
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.numerics.arrays import Floats, Ints

_LANDMARKS_AT_ONCE = 2**13


@dataclass(frozen=True)
class CellCounts:
    """A *cell* is one of the cycle's periods in one region. With only national series there is one region."""

    period: Ints
    """By cell, like the next."""
    region: Ints
    observed: Floats
    """Blocks by cells, like the next."""
    expected: Floats
    regressors: Floats
    """Blocks by cells by regressors: their means, weighted by the outcomes expected."""

    @classmethod
    def of(
        cls,
        panel: Panel,
        estimate: ForwardEstimate | SmoothEstimate,
        cycle: CreditCycle,
        period_of: Ints,
        region: Ints,
        regressors: Floats,
    ) -> Self:
        """As `period_effects.count_outcomes`. `period_of` gives the cycle's period for each of the calendar's.
        `region` is by landmark, and `regressors` by regressor and landmark.

        An outcome k steps after a landmark falls in the period that starts at the subject's kth next landmark.
        """
        owner = np.repeat(np.arange(len(panel.cause)), panel.landmarks)
        back = panel.last_landmark[owner] - np.arange(len(owner))
        period = period_of.take(panel.last_date[owner] - back, mode="clip").clip(0, len(cycle.observed[0]) - 1)
        cells, cell = np.unique(period * (regions := int(region.max()) + 1) + region, return_inverse=True)
        survived = last_survived(panel.spec, panel.duration - (panel.landmarks - 1), panel.cause)
        effects = np.log((np.array(cycle.observed) + 0.5) / (np.array(cycle.expected) + 0.5))
        exact_time = panel.spec.options.likelihood == "exact_time"
        sums = np.zeros((len(effects), 2 + len(regressors), len(cells)))
        for start in range(0, len(owner), _LANDMARKS_AT_ONCE):
            part = slice(start, start + _LANDMARKS_AT_ONCE)
            for block, (cause, step, log_rates) in enumerate(estimate.by_block(panel.values[:, part])):
                reached = (back[part] >= step).nonzero()[0]
                own, outcome = log_rates[reached].astype(np.float64), start + reached + step
                subject, ends = owner[outcome], back[outcome] == 0
                cases = (ends & (panel.cause[subject] == cause)).nonzero()[0]
                effect = effects[block, period[outcome[cases]]]
                _, slope, curvature = outcome_terms(own[cases] + effect, exact_time=exact_time)
                seen, expected = np.zeros(len(own)), rate(own) * np.where(ends, survived[subject, cause], 1)
                seen[cases], expected[cases] = slope + curvature, expected[cases] + curvature * np.exp(-effect)
                weight = 1 if panel.weights is None else panel.weights[subject]
                for total, each in zip(
                    sums[block], (seen, expected, *(expected * regressors[:, outcome])), strict=True
                ):
                    np.add.at(total, cell[outcome], each * weight)
        causes = [each.name for each in panel.spec.causes]
        units = {name: panel.weight_unit(at) for at, name in enumerate(causes)}
        sums /= np.array([units[block.cause] for block in estimate.blocks])[:, None, None]
        # The cycle counts nothing where a block has no outcomes of its own.
        sums *= np.sum(cycle.expected, axis=1)[:, None, None] > 0
        means = sums[:, 2:] / np.maximum(sums[:, 1:2], 1e-300)
        return cls(cells // regions, cells % regions, sums[:, 0], sums[:, 1], means.swapaxes(1, 2))

    def mean_by_period(self, values: Floats, periods: int) -> Floats:
        """Of some values by block and cell, weighted by the outcomes expected: blocks by periods."""
        totals, weights = (
            np.array([np.bincount(self.period, own, periods) for own in each])
            for each in (self.expected * values, self.expected)
        )
        return np.asarray(totals / np.maximum(weights, 1e-300))
