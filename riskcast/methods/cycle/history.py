"""The cycle as a user sees it: its past and its forecast, against its long-run average."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy.special import ndtri

from riskcast.data.clock import Clock
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.spec import Spec

_LEVELS = np.array([0.025, 0.25, 0.75, 0.975])
_FEWEST_AHEAD, _MOST_AHEAD = 6, 36


@dataclass(frozen=True)
class CyclePoint:
    """One cause's hazard in one period, as a multiple of its long-run average for subjects with the same covariates.

    Attributes
    ----------
    cause : str
        The event or an exit.
    time : str or number
        The end of the period.
    is_forecast : bool
        Whether the period lies after the data.
    observed : float or None
        The outcomes seen over those expected at the long-run average. None in a forecast, or with nobody at risk.
    estimate : float
        In the past, the cycle's level as it was known then, without passing spikes. In a forecast, the mean.
    lower, upper : float
        The 95% limits.
    lower_quartile, upper_quartile : float
        The 50% limits.
    """

    cause: str
    time: str | int | float
    is_forecast: bool
    observed: float | None
    estimate: float
    lower: float
    lower_quartile: float
    upper_quartile: float
    upper: float


def cycle_history(cycle: CreditCycle, spec: Spec) -> tuple[CyclePoint, ...]:
    """Of each cause's first step."""
    clock, periods, width = Clock(spec), len(cycle.observed[0]), cycle.width
    ahead = min(max(-(-spec.horizon // width), _FEWEST_AHEAD), _MOST_AHEAD)
    times = cycle.calendar.times(clock, cycle.first_date + width * np.arange(1, periods + ahead + 1)).tolist()
    series = [each[0] for each in cycle.series_at]
    first_steps = replace(cycle, series_at=tuple((each,) for each in series))
    ((_, futures),) = first_steps.futures([cycle.calendar.periods], ahead * width)
    states, points = list(islice(cycle.states(), 1, None)), []
    for at, (cause, own) in enumerate(zip(spec.causes, series, strict=True)):
        weights, average = first_steps.setting_weights(at), cycle.long_run()[own]
        for state, time, seen, due in zip(states, times, cycle.observed[own], cycle.expected[own], strict=False):
            levels = state.mean[:2, own].sum(axis=0) - average
            level = levels @ weights
            error = np.sqrt((state.covariance[:2, :2, own].sum(axis=(0, 1)) + (levels - level) ** 2) @ weights)
            limits = np.exp(level + error * ndtri(_LEVELS)).tolist()
            observed = float(seen / due / np.exp(average)) if due > 0 else None
            points.append(CyclePoint(cause.name, clock.show(time), False, observed, float(np.exp(level)), *limits))
        for time, paths in zip(times[periods:], futures[at][0][::width] - average, strict=True):
            # The paths leave out the error that so many outcomes would have with no cycle.
            middle, quantiles = np.median(paths), np.quantile(paths, _LEVELS)
            sampling = ndtri(_LEVELS) / np.sqrt(cycle.outcomes()[own] + 0.5)
            limits = np.exp(middle + np.sign(sampling) * np.hypot(quantiles - middle, sampling)).tolist()
            points.append(CyclePoint(cause.name, clock.show(time), True, None, float(np.exp(paths).mean()), *limits))
    return tuple(points)
