"""The simplest forecast that a user could make: the last whole window's event rate, applied to those at risk."""

import numpy as np
from scipy.special import ndtri

from riskcast.data.calendar import Calendar
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.arrays import Floats
from riskcast.validation.metrics import IpcwOutcomes

_MOST_WINDOWS, _ENOUGH_AT_RISK = 96, 300
# Of the log rate, until the rule has an error of its own to go by.
_FIRST_ERROR = 1.0


def last_window_shares(known: SurvivalData, time: float, horizon: int, levels: Floats) -> Floats | None:
    """Quantiles of the share that will have the event, spread by the rule's own past errors on the log scale.

    `known` must be as of `time`. None if it has no whole window.
    """
    histories, periods = known.histories, Calendar.of(known).last
    entry = known.clock.periods(np.full(len(known.number), time), histories.entry, aligned=True)
    end = entry + known.timing.duration
    copies = np.ones(len(entry), dtype=np.int64) if known.weights is None else known.copies(known.weights)

    def log_rate(back: int, fewest: float) -> float:
        """Of the window that starts so many periods before `time`."""
        at_risk = np.repeat(np.arange(len(entry)), copies * ((entry <= -back) & (end > -back)))
        if len(at_risk) < fewest:
            return np.nan
        outcomes = IpcwOutcomes.within(horizon, (end[at_risk] + back).round(7), histories.cause[at_risk])
        return float(np.log((outcomes.observed + 0.5) / len(at_risk))) if outcomes else np.nan

    if np.isnan(latest := log_rate(horizon, 1)):
        return None
    fewest = min(_ENOUGH_AT_RISK, float(copies @ ((entry <= -horizon) & (end > -horizon))) / 2)
    starts = range(horizon, periods - horizon + 1, -(-max(periods, 1) // _MOST_WINDOWS))
    rates = {back: log_rate(back, fewest) for back in {*starts, *(start + horizon for start in starts)}}
    errors = np.array([rates[start] - rates[start + horizon] for start in starts])
    errors = errors[~np.isnan(errors)]
    spread = np.sqrt(np.mean(errors**2)) if len(errors) else _FIRST_ERROR
    return np.asarray(np.minimum(np.exp(latest + spread * ndtri(levels)), 1))
