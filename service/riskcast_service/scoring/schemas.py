"""Scoring requests and responses. Responses are written straight from arrays; a test checks them against these."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, StrictInt, StrictStr, model_validator

from riskcast import Notice
from riskcast.spec.requests import CycleBasis, ScoreOptions, Subject
from riskcast.spec.schema import WHOLE, Strict, error_message
from riskcast_service.dependencies import Name, Version
from riskcast_service.joins.schemas import JoinedPins, JoinedView

SubjectId = Annotated[StrictStr | StrictInt, WHOLE, error_message("use text or a whole number")]


class Pins(Strict):
    """What an answer names, so that it can be asked for again."""

    dataset: Name | None = None
    dataset_version: Version | None = None
    """By default the latest."""
    snapshot: Version | None = None
    """By default the live one."""
    joined: JoinedPins = None
    """By default the latest version of each joined dataset or, of a series, the newest that the snapshot can use."""


class ScoreRequest(Pins, ScoreOptions):
    subjects: list[Subject] | None = Field(default=None, min_length=1)
    ids: list[SubjectId] | None = Field(default=None, min_length=1, fail_fast=True)
    """In place of `subjects`: stored subjects."""
    dataset: Name | None = None
    """The one that holds the `ids`; by default the one that the snapshot was fitted to."""

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.subjects is None) == (self.ids is None):
            raise ValueError("give either `subjects` or `ids`")
        if self.subjects and (self.dataset or self.dataset_version):
            raise ValueError("`dataset` and `dataset_version` go with `ids`, and not with `subjects`")
        return self

    @property
    def subject_count(self) -> int:
        return len(self.subjects or self.ids or ())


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
    adverse: list[PrincipalReason] = []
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
    record: str | None = None
    """The id of its decision record, if the model keeps them."""


class Sourced(BaseModel):
    """Every answer names all that it used."""

    model: str
    snapshot: int
    dataset: str | None = None
    """With its version and that version's `content_hash`, if the subjects were stored ones."""
    dataset_version: int | None = None
    dataset_hash: str | None = None
    joined: list[JoinedView] | None = None
    """For a model with `joins`: the versions that were read. Send the list back to pin them."""


class Answer(Sourced):
    level: float
    horizons: list[int]
    cycle: CycleBasis | None = None
    """For a model with a credit cycle: whether the risk is point-in-time or through-the-cycle."""
    warnings: list[Notice]


class ScoreAnswer(Answer):
    subjects: list[SubjectScore]
