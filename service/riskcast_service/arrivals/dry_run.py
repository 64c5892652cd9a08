"""What one model would make of a new version of one of its datasets."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import polars as pl
from sqlalchemy.orm import Session

from riskcast import RiskcastError, Spec
from riskcast.data.reading import Tables
from riskcast.data.survival_data import SurvivalData
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.new_data import new_levels, refit_problems
from riskcast.storage import unpack
from riskcast.validation.arrivals.alarms import Trusted
from riskcast.validation.arrivals.comparison import find_alarms
from riskcast_service.arrivals.schemas import ModelReport, Role
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import NotFoundError
from riskcast_service.joins import store as joins
from riskcast_service.joins.live import series_fault
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.promotion.schemas import Decision, PromotionRule
from riskcast_service.settings import PREFIX, Settings
from riskcast_service.snapshots import store as snapshots

_TERM_CELLS = 5_000_000
_REPAIRS = {
    "conflicting_rows": 'If the later rows are corrections, upload them again with `mode` "upsert".',
    "respelt_id": "To undo this upload, send the corrected file with the version before it as `base_version`.",
}


@dataclass(frozen=True)
class ModelInputs:
    model: Model
    uploaded: DatasetVersion

    @cached_property
    def spec(self) -> Spec:
        return Spec.model_validate(self.model.spec)

    @property
    def role(self) -> Role:
        return "main" if self.model.dataset == self.uploaded.dataset.name else "joined"

    @property
    def dataset_names(self) -> list[str]:
        """The model's own comes first."""
        return [self.model.dataset, *(join["dataset"] for join in self.model.spec.get("joins", ()))]

    def versions(self, session: Session) -> list[DatasetVersion]:
        """The uploaded one, with the latest of the others."""
        return [
            self.uploaded
            if name == self.uploaded.dataset.name
            else datasets.get_version(session, name=name, version=None)
            for name in self.dataset_names
        ]


def not_checked(inputs: ModelInputs, reason: str) -> ModelReport:
    warning = Finding("not_checked", f"{reason} A refit still makes its own checks.")
    return ModelReport(model=inputs.model.name, role=inputs.role, verdict="not_checked", warnings=[warning])


def dry_run(session: Session, settings: Settings, inputs: ModelInputs) -> ModelReport:
    """`session` is closed after each read, so that no transaction is open during the work."""
    spec, promotion = inputs.spec, snapshots.last_promotion(session, inputs.model)
    content = promotion.snapshot.content if promotion else None
    try:
        versions = inputs.versions(session)
        widths = (len(spec.columns), *(len(join.names) for join in spec.joins))
        cells = sum(each.rows * width for each, width in zip(versions, widths, strict=True))
        if cells > (limit := settings.max_reviewed_cells):
            return not_checked(inputs, f"It reads {cells:,} cells, over the {limit:,} of {PREFIX}MAX_REVIEWED_CELLS.")
        frame, tables = _read(session, versions, spec)
    except NotFoundError as error:
        return not_checked(inputs, error.detail)
    with session:
        fault = series_fault(session, promotion.snapshot, inputs.uploaded) if promotion and spec.joins else None
    data, problems = refit_problems(frame, spec, tables, _TERM_CELLS)
    trusted, warnings = None, []
    if fault:
        detail = f"Live scores pass over this version, and read the newest that they can use. {fault.detail}"
        warnings.append(Finding("series_passed_over", detail))
    if data and promotion and content:
        live, decision = unpack(content), Decision.of(promotion.snapshot)
        read = partial(_read_trusted, session, settings, promotion.snapshot, live.spec)
        trusted = Trusted.of(live, spec, decision.alarms if decision else None, read)
        warnings += new_levels(data, live)
    found = find_alarms(data, trusted, PromotionRule.of(inputs.model)) if data else []
    alarms = [each for each in found if not each.accepted]
    return ModelReport(
        model=inputs.model.name,
        role=inputs.role,
        verdict="refit_fails" if problems else "alarm" if alarms or fault else "ok",
        problems=[replace(each, detail=f"{each.detail} {_REPAIRS.get(each.code, '')}".rstrip()) for each in problems],
        alarms=alarms,
        warnings=warnings,
    )


def _read(session: Session, versions: Sequence[DatasetVersion], spec: Spec) -> tuple[pl.DataFrame, Tables]:
    with session:
        frame, _ = datasets.read_rows(session, versions[0], columns=spec.columns, numbers=spec.number_columns)
        return frame, joins.read(session, versions[1:], spec=spec)[0]


def _read_trusted(session: Session, settings: Settings, snapshot: Snapshot, spec: Spec) -> SurvivalData | None:
    """None if the snapshot's data are too large, or are no longer kept."""
    if snapshot.dataset_version.rows * len(spec.columns) <= settings.max_reviewed_cells:
        with suppress(RiskcastError):
            versions = [snapshot.dataset_version, *joins.pinned(session, job_id=snapshot.job_id)]
            frame, tables = _read(session, versions, spec)
            return SurvivalData.read(frame, spec, tables)
    return None
