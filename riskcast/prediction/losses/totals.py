"""The loans' expected losses added up, with confidence limits."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.numerics.arrays import Floats
from riskcast.prediction.losses.results import LossTotal
from riskcast.prediction.losses.uncertainty import LossGradients


@dataclass(frozen=True)
class Totals:
    loans: pl.DataFrame
    gradients: LossGradients
    critical: float

    def of(self, name: str, loans: pl.DataFrame, gradient: Floats | None = None) -> LossTotal:
        if gradient is None:
            gradient = self.gradients.by_group[np.unique(loans["group"].to_numpy())].sum(axis=0)
        exposure, loss, overlay = (float(loans[each].sum()) for each in ("exposure", "loss", "overlay"))
        certain = float(loans["loss"].filter(loans["stage"] == 3).sum())
        lower, upper = self._limits(loss - certain, gradient)
        return LossTotal(name, loans.height, exposure, loss, certain + lower, certain + upper, overlay)

    def by(self, column: str) -> list[LossTotal]:
        parts = self.loans.partition_by(column, as_dict=True)
        return [self.of(str(name), parts[name,]) for (name,) in sorted(parts)]

    def by_scenario(self, losses: dict[str, Floats], uplift: Floats) -> list[LossTotal]:
        """`losses` has each scenario's by loan."""
        return [
            self.of(name, self.loans.with_columns(loss=own, overlay=own * uplift), gradient)
            for (name, own), gradient in zip(losses.items(), self.gradients.by_scenario, strict=False)
        ]

    def by_period(self, losses: Floats) -> list[LossTotal]:
        """`losses` is periods by the loss and its overlay."""
        defaulted, window = self.loans.filter(stage=3), np.ceil(self.loans["window"].to_numpy()).astype(np.int64)
        found = [self.of("0", defaulted)] if defaulted.height else []
        counts, exposures = (
            np.bincount(window, weights)[::-1].cumsum()[::-1][1:]
            for weights in (None, self.loans["exposure"].to_numpy())
        )
        for at, (count, exposure, (loss, overlay)) in enumerate(zip(counts, exposures, losses.tolist(), strict=False)):
            limits = self._limits(loss, self.gradients.by_period[at])
            found.append(LossTotal(str(at + 1), int(count), float(exposure), loss, *limits, overlay))
        return found

    def _limits(self, loss: float, gradient: Floats) -> tuple[float, float]:
        """On the log scale, as a sum of small probabilities errs."""
        if loss <= 0:
            return 0.0, 0.0
        factor = float(np.exp(min(self.critical * self.gradients.error(gradient) / loss, 50)))
        return loss / factor, loss * factor
