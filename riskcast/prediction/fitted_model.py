"""Everything that a prediction needs to know of a fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from riskcast.data.bins import DriftReference
from riskcast.data.summary import DataSummary
from riskcast.errors import Notice
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.interface import FittedMethod
from riskcast.prediction.portfolio.stored_shock import CommonShock
from riskcast.spec import Spec


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: Spec
    data: DataSummary
    warnings: tuple[Notice, ...]
    fitted: FittedMethod[Any]
    shock: CommonShock | None
    """Of a snapshot in format 1."""
    reference: DriftReference | None

    @property
    def cycle(self) -> CreditCycle | None:
        return self.fitted.predictor.cycle

    @cached_property
    def warning_codes(self) -> frozenset[str]:
        return frozenset(each.code for each in self.warnings)
