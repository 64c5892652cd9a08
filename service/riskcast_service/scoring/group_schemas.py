"""Requests and responses about a group of subjects: portfolios and drift."""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from riskcast import Notice
from riskcast.spec.requests import LandmarkField, PortfolioOptions, Subject
from riskcast.spec.schema import Strict
from riskcast.validation.drift import Stability
from riskcast_service.dependencies import Name, Version
from riskcast_service.joins.schemas import JoinedView
from riskcast_service.scoring.schemas import Answer


class GroupRequest(Strict):
    subjects: list[Subject] | None = Field(default=None, min_length=1)
    dataset: Name | None = None
    """In place of `subjects`: everyone at risk in this dataset at the landmark."""
    dataset_version: Version | None = None
    snapshot: Version | None = None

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


class Group(BaseModel):
    subject_count: int
    events: Events
    losses: Loss | None
    method: Literal["resample", "analytic"]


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


class DriftAnswer(BaseModel):
    model: str
    snapshot: int
    dataset_version: int | None
    subject_count: int
    score: Stability
    terms: list[Stability]
    warnings: list[Notice]
    joined: list[JoinedView] | None = None
    """For a model with `joins`: the versions that were read."""
