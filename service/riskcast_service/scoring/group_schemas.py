"""Requests and responses about a group of subjects: portfolios and drift."""

from typing import Any, Literal, Self

from pydantic import BaseModel, Field, model_validator

from riskcast import Notice
from riskcast.io.display import Displayed
from riskcast.spec.requests import LandmarkField, PortfolioOptions, Subject
from riskcast.validation.drift import Stability
from riskcast_service.dependencies import Name
from riskcast_service.scoring.schemas import Answer, Pins, Sourced


class GroupRequest(Pins):
    subjects: list[Subject] | None = Field(default=None, min_length=1)
    dataset: Name | None = None
    """In place of `subjects`: everyone at risk in this dataset at the landmark."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.subjects is None) == (self.dataset is None):
            raise ValueError("give either `subjects` or `dataset`")
        if self.dataset_version and not self.dataset:
            raise ValueError("`dataset_version` needs `dataset`")
        return self


class PortfolioRequest(GroupRequest, PortfolioOptions):
    pass


class DriftRequest(GroupRequest):
    landmark: LandmarkField | None = None


class Quantile(BaseModel):
    level: float
    values: list[float]


class VarianceShares(BaseModel):
    chance: list[float]
    parameters: list[float]
    shock: list[float]
    scenarios: list[float] | None = None
    """From not knowing which scenario will come about. Only the weighted whole of `scenarios` has it."""


class Total(BaseModel):
    """One value per horizon."""

    expected: list[float]
    quantiles: list[Quantile]
    variance_shares: VarianceShares


class Events(Total):
    lower: list[int]
    upper: list[int]


class Loss(Total):
    lower: list[float]
    upper: list[float]
    value_at_risk: list[float]
    expected_shortfall: list[float]
    tail_level: float
    by_period: list[float]
    """The expected loss in each period, up to the longest horizon."""


class Totals(BaseModel):
    subject_count: int
    events: Events
    losses: Loss | None
    method: Literal["resample", "analytic"]


class UnderScenario(Totals):
    name: str
    weight: float


class Group(Totals):
    scenarios: list[UnderScenario] | None = None
    """If the request has `scenarios`: the totals under each. `events` and `losses` are then those of the mixture."""


class Segment(Group):
    name: str


class PortfolioAnswer(Answer, Group):
    landmark: str | float | None
    """Null where subjects have different landmarks."""
    dataset_version: int | None
    draws: int
    seed: int
    shock: Literal["calibrated", "none"]
    segments: list[Segment]


def portfolio_fields(result: Any) -> Any:
    """A portfolio, or any part of one, for its answer. A request with no `scenarios` gets no field of that name."""
    if isinstance(result, list):
        return [portfolio_fields(each) for each in result]
    if not isinstance(result, Displayed):
        return result
    fields = {name: portfolio_fields(each) for name, each in vars(result).items()}
    return {name: each for name, each in fields.items() if name != "scenarios" or (each is not None and len(each))}


class DriftAnswer(Sourced):
    dataset_version: int | None
    subject_count: int
    score: Stability
    terms: list[Stability]
    warnings: list[Notice]
