"""Scoring requests and responses. Responses are written straight from arrays; a test checks them against these."""

from typing import Literal

from pydantic import BaseModel, Field

from riskcast import Notice
from riskcast.spec.requests import CycleBasis, ScoreOptions, Subject
from riskcast_service.dependencies import Version
from riskcast_service.joins.schemas import JoinedView


class ScoreRequest(ScoreOptions):
    subjects: list[Subject] = Field(min_length=1)
    snapshot: Version | None = None
    """By default the live one."""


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
