from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt, model_validator

from riskcast import Backtest, Notice
from riskcast.spec.requests import BacktestOptions, CycleBasis, ExpectedLossOptions, ScoreOptions, Seed
from riskcast.spec.schema import WHOLE, Strict
from riskcast_service.dependencies import Name, Version
from riskcast_service.joins.schemas import JoinedPins, JoinedView
from riskcast_service.orm.jobs import Job
from riskcast_service.path_prefix import PublicPath
from riskcast_service.promotion.schemas import Decision
from riskcast_service.provisions.schemas import Provision
from riskcast_service.settings import MAX_JOB_SECONDS

Kind = Literal["refit", "backtest", "batch", "provision", "monitor"]
State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
UNFINISHED: tuple[State, ...] = ("queued", "running")


class JobRequest(Strict):
    dataset_version: Version | None = None
    """By default the latest."""
    joined: JoinedPins = None
    """The versions of joined datasets to read, as an answer names them. By default the newest."""
    time_limit_seconds: Annotated[StrictInt, Field(ge=1, le=MAX_JOB_SECONDS), WHOLE] | None = None
    """For each attempt; by default the most that the service allows."""


class RefitRequest(JobRequest):
    seed: Seed = 0
    """Fixes a joint model's draws, and is kept in the snapshot's provenance."""
    promote: StrictBool = True
    """If false, the snapshot does not go live, whatever the model's rule."""


class BacktestRequest(JobRequest, BacktestOptions):
    compare_with_model: Name | None = None
    """Another model of the same dataset, whose spec as it stands now is taken as `compare_with`."""

    @model_validator(mode="after")
    def _check_comparison(self) -> Self:
        if self.compare_with and self.compare_with_model:
            raise ValueError("give `compare_with` or `compare_with_model`, not both")
        return self


class DatasetRequest(JobRequest):
    dataset: Name | None = None
    """By default the model's."""
    snapshot: Version | None = None
    """By default the one that is live when the job is accepted."""


class BatchRequest(DatasetRequest, ScoreOptions):
    at_risk_only: StrictBool = False
    """Whether to leave out subjects that are not at risk at the landmark, as well as those that have closed."""


class ProvisionRequest(DatasetRequest, ExpectedLossOptions):
    at_risk_only: StrictBool = True
    """If false, every loan that has not closed counts, by default from its own last row."""


class JobResult(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    warnings: list[Notice]
    snapshot: int | None = None
    """The one that a refit made, or that a batch or a provision used."""
    live: bool | None = None
    """Whether a refit's snapshot went live with this job."""
    decision: Decision | None = None
    backtest: Backtest | None = None
    expected_loss: Provision | None = None
    """A provision's totals."""
    subject_count: int | None = None
    cycle: CycleBasis | None = None
    """Whether the risk is point-in-time or through-the-cycle, if the snapshot has a credit cycle."""
    download: PublicPath | None = None
    """The path of a batch's scores, or of a provision's loans."""


class JobError(BaseModel):
    code: str
    detail: str


class JobView(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    kind: Kind
    model: str
    state: State
    progress: float
    """From 0 to 1."""
    stage: str | None
    attempt: int
    requested_by: str
    time_limit_seconds: int
    dataset: str | None = None
    dataset_version: int | None = None
    dataset_hash: str | None = None
    joined: list[JoinedView] | None = None
    """With the three above: the data that the job reads. Null for the earliest jobs, which did not keep it."""
    result: JobResult | None
    error: JobError | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    outputs_pruned_at: datetime | None = None
    """When a batch's or a provision's download was deleted."""

    @classmethod
    def of(cls, job: Job) -> Self:
        fields = {name: getattr(job, name) for name in cls.model_fields if hasattr(job, name)}
        return cls.model_validate(fields | {"model": job.model.name} | job.arguments.get("inputs", {}))


class PruneOutputsRequest(Strict):
    older_than_days: Annotated[StrictInt, Field(ge=0, le=36_500), WHOLE]
    """Counted from when a job finished. 0 takes every finished job."""
    model: Name | None = None
    """By default all models."""
    dry_run: StrictBool = False
    """If true, the answer says what would go, and nothing does."""


class PrunedOutput(BaseModel):
    job: str
    kind: Kind
    model: str
    finished_at: datetime
    bytes: int


class PrunedOutputs(BaseModel):
    dry_run: bool
    outputs: list[PrunedOutput]
