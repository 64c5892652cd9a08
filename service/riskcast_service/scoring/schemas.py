"""Scoring requests and responses. Responses are written straight from arrays; a test checks them against these."""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from riskcast import Notice
from riskcast.spec.requests import CycleBasis, LandmarkField, PortfolioOptions, ScoreOptions, Subject
from riskcast.spec.schema import Strict
from riskcast.validation.drift import Stability
from riskcast_service.dependencies import Name, Version
from riskcast_service.joins.schemas import JoinedView


class ScoreRequest(ScoreOptions):
    subjects: list[Subject] = Field(min_length=1)
    snapshot: Version | None = None
    """By default the live one."""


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


class Curve(BaseModel):
    """One value per horizon. The band holds the whole curve at once."""

    estimate: list[float]
    std_error: list[float]
    lower: list[float]
    upper: list[float]
    band_lower: list[float] | None = None
    band_upper: list[float] | None = None


class ExitCurve(Curve):
    name: str


class Contribution(BaseModel):
    covariate: str
    value: float


class SubjectReasons(BaseModel):
    """The contributions, largest first, add up to log(−log(1 − F)) less the same of the reference."""

    horizon: int
    scale: Literal["log_cumulative_hazard"]
    reference: str
    reference_probability: float
    contributions: list[Contribution]


class SubjectScore(BaseModel):
    id: str | int
    landmark: str | float
    warnings: list[Notice]
    event_probability: Curve
    """F: the chance of the event within the horizon, with exits competing."""
    survival: Curve
    """S: the chance of no event within the horizon, were there no exits."""
    rmrl: Curve | None = None
    """Restricted mean residual life, in periods."""
    exits: list[ExitCurve] | None = None
    still_active: Curve | None = None
    future_count: Curve | None = None
    """A joint model's expected jumps of its count within the horizon."""
    marginal: Curve | None = None
    """The chance of the event in the horizon's own period."""
    conditional: Curve | None = None
    """The same, for a subject still active when that period begins."""
    reasons: SubjectReasons | None = None


class Answer(BaseModel):
    model: str
    snapshot: int
    level: float
    horizons: list[int]
    cycle: CycleBasis | None = None
    """For a model with a credit cycle: whether the risk is point-in-time or through-the-cycle."""
    warnings: list[Notice]
    joined: list[JoinedView] | None = None
    """For a model with `joins`: the versions that were read."""


class ScoreAnswer(Answer):
    subjects: list[SubjectScore]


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
