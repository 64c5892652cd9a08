"""A subject's hazards averaged over the cycle's future.

The mean multiplier is not enough for a risky subject: in the futures with high hazards it is likelier to be gone
already. That is the arithmetic of a frailty, and a gamma frailty matched to the paths gives it in closed form.
"""

from dataclasses import dataclass

import numpy as np

from riskcast.numerics.arrays import Floats, Ints

HIGHEST_RATE = float(np.exp(6))
# The cumulative hazard at which the gamma is matched. Matching variances would let a few extreme paths decide.
_MATCHED_AT = 0.5
_VARIANCES = np.geomspace(1e-9, 1e3, 600)
_MATCHED_HAZARDS = np.log1p(_VARIANCES * _MATCHED_AT) / _VARIANCES


def summarise_paths(log_multipliers: Floats, error: Floats) -> Floats:
    """Four rows by step: the multiplier's mean; its relative variance; its relative covariance with the mean of those
    before it; and the standard error of its log. `log_multipliers` is steps by paths."""
    multipliers = np.exp(log_multipliers)
    mean = multipliers.mean(axis=1)
    relative, steps = multipliers / mean[:, None], np.arange(1, len(mean) + 1)
    own, of_total = _frailty_variance(relative), _frailty_variance(relative.cumsum(axis=0) / steps[:, None]) * steps**2
    with_earlier = np.maximum(np.diff(of_total, prepend=0) - own, 0) / np.maximum(2 * (steps - 1), 1)
    return np.array([mean, own, with_earlier, error])


def _frailty_variance(relative: Floats) -> Floats:
    hazard = -np.log(np.exp(-_MATCHED_AT * relative).mean(axis=1))
    return np.asarray(np.interp(-hazard, -_MATCHED_HAZARDS, _VARIANCES))


@dataclass(frozen=True)
class Outlook:
    """The cycle's future as each of some subjects faces it."""

    summaries: Floats
    """The four rows of `summarise_paths`, by causes by steps by distinct landmark dates."""
    date: Ints
    """By subject: its place among those."""

    def average(self, rates: Floats, step: int = 0, earlier: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The hazards among those still at risk, their slopes in the log rates, and the next step's `earlier`.

        `rates` is causes by steps from `step`, and its last axis is of subjects. The slopes take a cause's earlier
        rates to move with the step's own, as their errors nearly do.
        """
        chosen = self.summaries[:3, : len(rates), step : step + rates.shape[1]]
        if chosen.shape[-1] > 1:
            chosen = chosen.take(self.date, axis=-1)
        mean, variance, with_earlier = np.expand_dims(chosen, tuple(range(3, rates.ndim))).astype(rates.dtype)
        scaled = np.minimum(rates * mean, HIGHEST_RATE)
        # NumPy sums along an axis of one step very slowly.
        cumulative = earlier + (scaled.cumsum(axis=1) if scaled.shape[1] > 1 else scaled)
        thinning = 1 + with_earlier * (cumulative - scaled)
        spread = variance * scaled / thinning
        # The floor keeps a rate that single precision would round to 0 as it was.
        averaged = np.where(spread > 1e-20, np.log1p(spread) / variance, scaled / thinning)
        return averaged, scaled / (thinning**2 * (1 + spread)), cumulative[:, -1:]

    @property
    def errors(self) -> Floats:
        """Causes by steps by subjects: the standard error of the log multiplier's centre."""
        return np.asarray(self.summaries[3].take(self.date, axis=-1))
