"""Requests, and the answers' shape. Answers are written straight from arrays, and a test holds them to it."""

from typing import Literal, Self

from pydantic import BaseModel, Field, model_validator

from riskcast import Notice
from riskcast.requests import PortfolioOptions, ScoreOptions, Subject
from riskcast_service.parameters import Name, Version


class ScoreRequest(ScoreOptions):
    subjects: list[Subject] = Field(min_length=1)
    snapshot: Version | None = None
    """By default the live one."""


class PortfolioRequest(PortfolioOptions):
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


class Answer(BaseModel):
    model: str
    snapshot: int
    level: float
    horizons: list[int]
    warnings: list[Notice]


class ScoreAnswer(Answer):
    subjects: list[SubjectScore]


class Events(BaseModel):
    expected: list[float]
    lower: list[int]
    upper: list[int]


class PortfolioAnswer(Answer):
    subject_count: int
    landmark: str | float | None
    """Null where subjects have different landmarks."""
    dataset_version: int | None
    events: Events
    method: Literal["resample"]
    draws: int
    seed: int
    shock: Literal["none"]
