from typing import Literal, Self

from pydantic import BaseModel, ConfigDict

from riskcast import ExpectedLoss, Notice
from riskcast.prediction.losses.results import LossTotal, OverlayAmount
from riskcast.spec.requests import CycleBasis, ExpectedLossOptions
from riskcast_service.scoring.group_schemas import GroupRequest
from riskcast_service.scoring.schemas import Sourced


class ExpectedLossRequest(GroupRequest, ExpectedLossOptions):
    pass


class Provision(BaseModel):
    """A book's expected credit loss, weighted over any scenarios."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    landmark: str | int | float | None
    """Null where loans have different landmarks."""
    level: float
    cycle: CycleBasis | None
    """Null for a model with no credit cycle."""
    total: LossTotal
    by_stage: list[LossTotal]
    by_segment: list[LossTotal]
    by_scenario: list[LossTotal]
    by_period: list[LossTotal]
    """By the period in which the default falls. Period 0, if there is one, holds the loans that are in default."""
    overlays: list[OverlayAmount]

    @classmethod
    def of(cls, found: ExpectedLoss) -> Self:
        return cls.model_validate(found, from_attributes=True)


class ScenarioLoss(BaseModel):
    name: str
    loss: float


class LoanLoss(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str | int
    landmark: str | float
    periods_left: int
    exposure: float
    pd_12m: float
    pd_lifetime: float
    loss_12m: float
    loss_lifetime: float
    stage: int | None
    """Null without `staging`, as is its rule."""
    stage_rule: Literal["performing", "pd_increase", "arrears_backstop", "default_by_arrears", "default"] | None
    loss: float
    overlay: float
    """What the overlays add to `loss`."""
    segment: str | None = None
    pd_at_origination: float | None = None
    by_scenario: list[ScenarioLoss]
    warnings: list[Notice]


class ExpectedLossAnswer(Sourced, Provision):
    dataset_version: int | None
    subjects: list[LoanLoss] | None
    """In the order sent, but for those left out. Null for a dataset, whose loans come from a provision job."""
    warnings: list[Notice]
