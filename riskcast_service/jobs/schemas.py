from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, StrictInt

from riskcast import Notice
from riskcast.requests import Seed
from riskcast.schema import WHOLE, Strict
from riskcast_service.orm import Job
from riskcast_service.parameters import Version
from riskcast_service.settings import LONGEST_JOB

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED: tuple[State, ...] = ("queued", "running")


class RefitRequest(Strict):
    dataset_version: Version | None = None
    """By default the latest."""
    seed: Seed = 0
    """Fixes a joint model's draws, and is kept in the snapshot's provenance."""
    time_limit_seconds: Annotated[StrictInt, Field(ge=1, le=LONGEST_JOB), WHOLE] | None = None
    """For each attempt; by default the most that the service allows."""


class RefitResult(BaseModel):
    snapshot: int
    live: bool
    """Whether the snapshot went live with this job."""
    warnings: list[Notice]


class JobError(BaseModel):
    code: str
    detail: str


class JobView(BaseModel):
    id: str
    kind: Literal["refit"]
    model: str
    state: State
    progress: float
    """From 0 to 1."""
    stage: str | None
    attempt: int
    requested_by: str
    time_limit_seconds: int
    result: RefitResult | None
    error: JobError | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, job: Job) -> Self:
        return cls.model_validate({name: getattr(job, name) for name in cls.model_fields} | {"model": job.model.name})
