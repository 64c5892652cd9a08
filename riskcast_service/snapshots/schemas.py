from datetime import datetime
from typing import Self

from pydantic import BaseModel

from riskcast import Notice, Spec
from riskcast.model import Diagnostics
from riskcast.schema import Strict
from riskcast_service.orm import Promotion, Snapshot
from riskcast_service.parameters import Version


class Provenance(BaseModel):
    dataset: str
    dataset_version: int
    dataset_hash: str
    job: str
    seed: int
    package_version: str
    format_version: int
    created_at: datetime

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        return cls(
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


class Coefficient(BaseModel):
    """An effect on the log rate per period, in the data's units."""

    cause: str
    step: int
    term: str
    estimate: float
    std_error: float


class SnapshotView(SnapshotSummary):
    spec: Spec
    diagnostics: Diagnostics
    warnings: list[Notice]
    coefficients: list[Coefficient]


class LiveRequest(Strict):
    snapshot: Version


class PromotionView(BaseModel):
    snapshot: int
    reason: str
    since: datetime

    @classmethod
    def of(cls, promotion: Promotion) -> Self:
        return cls(snapshot=promotion.snapshot.version, reason=promotion.reason, since=promotion.created_at)
