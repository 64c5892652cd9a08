"""A weak normal prior, centred on crude estimates from the data. Its mean is also the optimiser's start."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.methods.joint.training import TrainingData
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
    """The precision of each parameter. It gives the optimiser a scale even when the prior is not used."""
    used: bool

    @classmethod
    def of(cls, training: TrainingData) -> Self:
        structure, at_risk = training.structure, training.at_risk
        mean = np.zeros(structure.size)
        sd = np.full(structure.size, _EFFECT_SD)
        time_at_risk = training.sample.weights @ (at_risk.stop - at_risk.start)
        for pieces, events in zip(structure.pieces, training.event_totals, strict=True):
            mean[pieces] = np.log((events + 0.5) / time_at_risk)
            sd[pieces] = _BASELINE_SD
        for at, positions in structure.path_parameters.items():
            mean[positions] = _PROCESS_MEAN[structure.inputs[at].role]
            sd[positions] = _PROCESS_SD[structure.inputs[at].role]
        return cls(mean, sd**-2, training.spec.options.penalty != "none")

    @property
    def precision(self) -> Floats:
        return self.nominal if self.used else np.zeros_like(self.nominal)

    def log_density(self, parameters: Floats) -> float:
        return float(-self.precision @ (parameters - self.mean) ** 2 / 2)

    def gradient(self, parameters: Floats) -> Floats:
        return self.precision * (self.mean - parameters)
