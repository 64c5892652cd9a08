"""A smooth model's outcomes by period, seen and expected, from which the cycle is forecast."""

import numpy as np

from riskcast.methods.forward.likelihood import outcome_terms
from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.risk_sets import DateBins, last_survived, rate
from riskcast.methods.forward.smooth.estimate import SmoothEstimate
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.threads import Mapper

_LANDMARKS_AT_ONCE = 2**13


def count_outcomes(
    panel: Panel, estimate: SmoothEstimate, bins: DateBins, effects: list[Floats], mapper: Mapper
) -> Floats:
    """As `period_effects.count_outcomes`, at each step knot and over every landmark."""
    assert panel.calendar
    knots, periods, causes = estimate.design.step_knots, panel.calendar.periods, len(effects)
    owner, by_date = np.repeat(np.arange(len(panel.cause)), panel.landmarks), DateBins(periods + 1)
    survived = last_survived(panel.spec, panel.duration - (panel.landmarks - 1), panel.cause)
    exact_time, weights = panel.spec.options.likelihood == "exact_time", panel.weights

    def of_part(start: int) -> Floats:
        subject, counts = owner[start : start + _LANDMARKS_AT_ONCE], np.zeros((2, causes, len(knots), periods + 1))
        back: Ints = panel.last_landmark[subject] - np.arange(start, start + len(subject))
        values, weight = panel.values[:, start : start + len(subject)], 1 if weights is None else weights[subject]
        parts = estimate.components(
            estimate.design.features(values, np.float32), estimate.parameters.astype(np.float32)
        )
        for run, step in enumerate(knots):
            period = by_date.of(panel.last_date[subject] - back + step)
            log_rates = np.einsum("cls,ls->cs", parts, estimate.design.loadings(values, step, np.float32))
            for cause, own in enumerate(log_rates.astype(np.float64)):
                if not effects[cause].size:
                    continue
                cases = ((back == step) & (panel.cause[subject] == cause)).nonzero()[0]
                effect = effects[cause][run * bins.count + bins.of(period[cases])]
                _, slope, curvature = outcome_terms(own[cases] + effect, exact_time=exact_time)
                seen, expected = (
                    np.zeros(len(own)),
                    rate(own) * np.where(back == step, survived[subject, cause], back > step),
                )
                seen[cases], expected[cases] = slope + curvature, expected[cases] + curvature * np.exp(-effect)
                counts[:, cause, run] = [np.bincount(period, each * weight, periods + 1) for each in (seen, expected)]
        return counts

    counts = np.sum(list(mapper(of_part, range(0, len(owner), _LANDMARKS_AT_ONCE))), axis=0)
    counts /= np.array([panel.weight_unit(cause) for cause in range(causes)])[:, None, None]
    return np.asarray(counts[..., :periods].reshape(2, -1, periods))
