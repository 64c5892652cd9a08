"""A weak normal prior, centred on values that come from the data. The search starts there too."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.training import Training
from riskcast.numerics.arrays import Floats

_BASELINE_SD = 5.0
_EFFECT_SD = 2.5
# In the order of `PROCESS_PARAMETERS`. Spreads and the reversion are logs, and the correlation is Fisher's z.
_PROCESS_MEAN = {"linear_mixed": (0, 0, -0.5, -1, 0, -1), "markov": (0, 0, 0)}
_PROCESS_SD = {"linear_mixed": (5, 5, 2, 2, 1, 2), "markov": (5, 2, 2)}


@dataclass(frozen=True)
class Prior:
    mean: Floats
    nominal: Floats
    """The precision of each parameter, which gives the search a scale even when the prior is off."""
    used: bool

    @classmethod
    def of(cls, training: Training) -> Self:
        structure, watch = training.structure, training.watch
        mean, sd = np.zeros(structure.size), np.full(structure.size, _EFFECT_SD)
        exposure = training.sample.weights @ (watch.stop - watch.start)
        for pieces, strikes in zip(structure.pieces, training.strikes, strict=True):
            mean[pieces], sd[pieces] = np.log((strikes + 0.5) / exposure), _BASELINE_SD
        for at, own in structure.own.items():
            mean[own], sd[own] = _PROCESS_MEAN[structure.inputs[at].role], _PROCESS_SD[structure.inputs[at].role]
        return cls(mean, sd**-2, training.spec.options.penalty != "none")

    @property
    def precision(self) -> Floats:
        return self.nominal * self.used

    def log_density(self, parameters: Floats) -> float:
        return float(-self.precision @ (parameters - self.mean) ** 2 / 2)

    def gradient(self, parameters: Floats) -> Floats:
        return self.precision * (self.mean - parameters)
