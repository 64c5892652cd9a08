"""One step of the cumulative incidence, in NumPy. `hazards.py` has the same step as a kernel.

A cause's *rivals* are the other causes that can forestall it within a step: with grouped times, those that act before
it; with exact times, all of them. Every chance here is for a subject who is still active when the step begins.
"""

import numpy as np

from riskcast.methods.forward.risk_sets import acting_order
from riskcast.numerics.arrays import Floats
from riskcast.spec import Spec


class IncidenceStep:
    def __init__(self, spec: Spec) -> None:
        self._exact_time = spec.options.likelihood == "exact_time"
        order = acting_order(spec)
        self.rivals = [
            [other for other in order if other != cause] if self._exact_time else order[: order.index(cause)]
            for cause in range(len(order))
        ]

    def chance(self, rates: Floats, cause: int) -> Floats:
        """Of the cause in the step. `rates` is by cause first."""
        own, rivals = rates[cause], self._rival_rate(rates, cause)
        if self._exact_time:
            return np.asarray(-np.expm1(-own - rivals) * (own / (own + rivals)))
        return np.asarray(np.expm1(-own) * -np.exp(-rivals))

    def log_slopes(self, rates: Floats, cause: int) -> tuple[Floats, Floats]:
        """Of the log of `chance`: in the cause's own log rate, and in each rival's rate."""
        own = rates[cause]
        if self._exact_time:
            wait = _mean_wait(own + self._rival_rate(rates, cause))
            return 1 - wait * own, -wait
        return own / np.expm1(own), np.broadcast_to(-1.0, own.shape)

    def _rival_rate(self, rates: Floats, cause: int) -> Floats:
        return sum((rates[other] for other in self.rivals[cause]), np.zeros((), dtype=rates.dtype))


def _mean_wait(rate: Floats) -> Floats:
    """−d/dλ of log((1 − exp(−λ)) / λ): how far into a period its outcomes fall, on average."""
    return np.where(rate < 1e-4, 0.5 - rate / 12, 1 / rate - 1 / np.expm1(np.minimum(rate, 700)))
