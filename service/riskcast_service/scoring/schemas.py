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


class PrincipalReason(BaseModel):
    code: str
    text: str
    """The lender's wording. Like the code, it is by default the covariate's name."""
    covariate: str
    """The one that adds most, of those that share the code."""
    contribution: float
    """Of all that share the code."""
    missing: bool
    """Whether that covariate had no value."""


class SubjectReasons(BaseModel):
    """The contributions, largest first, add up to log(−log(1 − F)) less the same of the reference."""

    horizon: int
    scale: Literal["log_cumulative_hazard"]
    reference: str
    reference_probability: float
    contributions: list[Contribution]
    adverse: list[PrincipalReason]
    """Up to four reasons that raise the risk, the largest first."""


class SubjectGrade(BaseModel):
    name: str
    rank: int
    """Its place on the master scale. The best is 1."""
    pd: float
    """The probability that was graded. A `maturity` does not cut it short."""
    horizon: int


class Prediction(BaseModel):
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
    grade: SubjectGrade | None = None
    """For a model with a master scale."""


class ScenarioScore(Prediction):
    name: str
    weight: float


class SubjectScore(Prediction):
    id: str | int
    landmark: str | float
    warnings: list[Notice]
    scenarios: list[ScenarioScore] | None = None
    """The prediction under each of the request's `scenarios`. The subject's own is then the weighted whole."""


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
