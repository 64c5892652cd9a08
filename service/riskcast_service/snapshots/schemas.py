from collections.abc import Sequence
from datetime import datetime
from typing import Self

from pydantic import BaseModel

from riskcast import Notice, Spec
from riskcast.model import Diagnostics
from riskcast.spec.schema import Strict
from riskcast_service.dependencies import Version
from riskcast_service.joins.schemas import JoinedView
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.models import Promotion, Snapshot
from riskcast_service.promotion.schemas import Decision


class Provenance(BaseModel):
    dataset: str
    dataset_version: int
    dataset_hash: str
    joined: list[JoinedView]
    job: str
    seed: int
    package_version: str
    format_version: int
    created_at: datetime

    @classmethod
    def of(cls, snapshot: Snapshot, joined: Sequence[DatasetVersion]) -> Self:
        return cls(
            joined=[JoinedView.of(each) for each in joined],
            dataset=snapshot.dataset_version.dataset.name,
            dataset_version=snapshot.dataset_version.version,
            dataset_hash=snapshot.dataset_version.content_hash,
            job=snapshot.job_id,
            seed=snapshot.seed,
            package_version=snapshot.package_version,
            format_version=snapshot.format_version,
            created_at=snapshot.created_at,
        )


class SnapshotSummary(BaseModel):
    model: str
    version: int
    live: bool
    provenance: Provenance
    decision: Decision | None


class Coefficient(BaseModel):
    """An effect on the log rate per period, in the data's units."""

    cause: str
    step: int | None
    """Null for a joint model."""
    term: str
    estimate: float
    std_error: float | None
    """Null for a term that selection dropped."""
    lower: float | None = None
    upper: float | None = None
    """A joint model's 95% limits."""
    simulation_error: float | None = None
    """How far a joint model's estimate would move with more draws."""
    selected: bool = True


class HazardRatio(BaseModel):
    """A coefficient with its hazard ratio, that ratio's 95% limits, and the p-value of its Wald test.

    `step` is null for a joint model. A term that selection dropped has no error, limits or p-value. A ratio or limit
    that is too large for a float is null.
    """

    cause: str
    step: int | None
    term: str
    estimate: float
    std_error: float | None
    hazard_ratio: float | None
    lower: float | None
    upper: float | None
    p_value: float | None


class PartialEffect(BaseModel):
    """A point on a covariate's curve: the hazard ratio against its reference, with pointwise 95% limits.

    A number has a `value` and a category a `level`; both are null for a missing value. `estimate` is the ratio's
    logarithm. `step` is null for a joint model. A ratio or limit that is too large for a float is null.
    """

    covariate: str
    cause: str
    step: int | None
    value: float | None
    level: str | None
    is_reference: bool
    estimate: float
    std_error: float | None
    hazard_ratio: float | None
    lower: float | None
    upper: float | None


class PartialEffects(BaseModel):
    points: list[PartialEffect]


class Measure(BaseModel):
    """With 95% limits."""

    estimate: float | None
    std_error: float | None
    lower: float | None
    upper: float | None


class ProcessParameter(Measure):
    covariate: str
    parameter: str


class BaselinePoint(Measure):
    """A cumulative baseline rate, with every term at 0; null if that is too far from the data for a float."""

    cause: str
    time: float
    """In periods from the origin."""


class SnapshotView(SnapshotSummary):
    spec: Spec
    diagnostics: Diagnostics
    warnings: list[Notice]
    coefficients: list[Coefficient]
    summary: list[HazardRatio] = []
    processes: list[ProcessParameter]
    baselines: list[BaselinePoint]
    """Like `processes`, empty unless the model is joint."""


class LiveRequest(Strict):
    snapshot: Version


class PromotionView(BaseModel):
    snapshot: int
    reason: str
    since: datetime

    @classmethod
    def of(cls, promotion: Promotion) -> Self:
        return cls(snapshot=promotion.snapshot.version, reason=promotion.reason, since=promotion.created_at)
