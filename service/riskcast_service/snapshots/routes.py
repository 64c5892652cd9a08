from functools import partial
from typing import Annotated

from fastapi import Query
from sqlalchemy import select
from sqlalchemy.orm import Session

import riskcast
from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.dependencies import NameInPath, Page, Paging, Transaction, VersionInPath
from riskcast_service.joins import store as joins
from riskcast_service.models import store as models
from riskcast_service.orm.models import Model, Promotion, Snapshot
from riskcast_service.snapshots import store
from riskcast_service.snapshots.cache import INVALIDATES_CACHE
from riskcast_service.snapshots.schemas import (
    BaselinePoint,
    Coefficient,
    HazardRatio,
    LiveRequest,
    PartialEffect,
    PartialEffects,
    ProcessParameter,
    PromotionView,
    Provenance,
    SnapshotSummary,
    SnapshotView,
)

router = api_router("snapshots")


@router.get("/models/{name}/snapshots", openapi_extra=requires_scope("train"))
def list_snapshots(session: Transaction, name: NameInPath, paging: Paging) -> Page[SnapshotSummary]:
    model = models.get(session, name=name)
    query = select(Snapshot).filter_by(model_id=model.id).order_by(Snapshot.version.desc())
    return paging.paginate(session, query, partial(_summary, session, model, store.last_promotion(session, model)))


@router.get("/models/{name}/snapshots/{version}", openapi_extra=requires_scope("train"))
def get_snapshot(session: Transaction, name: NameInPath, version: VersionInPath) -> SnapshotView:
    model = models.get(session, name=name)
    snapshot = store.get(session, model, version=version)
    fitted = riskcast.load(snapshot.content)
    return SnapshotView(
        **dict(_summary(session, model, store.last_promotion(session, model), snapshot)),
        spec=fitted.spec,
        diagnostics=fitted.diagnostics,
        warnings=list(fitted.warnings),
        coefficients=[Coefficient(**row) for row in fitted.coefficients().iter_rows(named=True)],
        summary=[HazardRatio(**row) for row in fitted.summary().iter_rows(named=True)],
        processes=[ProcessParameter(**row) for row in fitted.processes().iter_rows(named=True)],
        baselines=[BaselinePoint(**row) for row in fitted.baselines().iter_rows(named=True)],
    )


@router.get("/models/{name}/snapshots/{version}/partial-effects", openapi_extra=requires_scope("train"))
def get_partial_effects(
    session: Transaction,
    name: NameInPath,
    version: VersionInPath,
    covariate: Annotated[list[str] | None, Query(max_length=300, description="Repeatable; by default all.")] = None,
    step: Annotated[
        list[int] | None, Query(max_length=12, description="Repeatable; by default the first, middle and last.")
    ] = None,
) -> PartialEffects:
    """Each covariate's curve, with the others at their references. Step 0 is the coming period."""
    fitted = riskcast.load(store.get(session, models.get(session, name=name), version=version).content)
    rows = fitted.partial_effects(covariate, steps=step).iter_rows(named=True)
    return PartialEffects(points=[PartialEffect(**row) for row in rows])


@router.delete(
    "/models/{name}/snapshots/{version}",
    status_code=204,
    dependencies=[INVALIDATES_CACHE],
    openapi_extra=requires_scope("admin"),
)
def delete_snapshot(session: Transaction, name: NameInPath, version: VersionInPath) -> None:
    """Refused for a snapshot that has ever been live, or that decision records need."""
    store.delete_snapshot(session, models.get(session, name=name, lock=True), version=version)


@router.put("/models/{name}/live", dependencies=[INVALIDATES_CACHE], openapi_extra=requires_scope("admin"))
def set_live(session: Transaction, name: NameInPath, body: LiveRequest) -> PromotionView:
    """Promote or roll back. Every API process follows within a second."""
    model = models.get(session, name=name, lock=True)
    snapshot = store.get(session, model, version=body.snapshot)
    return PromotionView.of(store.promote(session, model, snapshot=snapshot, reason="requested"))


@router.get("/models/{name}/live", openapi_extra=requires_scope("score", "train"))
def get_live(session: Transaction, name: NameInPath) -> PromotionView:
    return PromotionView.of(store.live_promotion(session, models.get(session, name=name)))


@router.get("/models/{name}/live/history", openapi_extra=requires_scope("train"))
def list_promotions(session: Transaction, name: NameInPath, paging: Paging) -> Page[PromotionView]:
    """Which snapshot was live from when, newest first."""
    return paging.paginate(session, store.promotions(models.get(session, name=name)), PromotionView.of)


def _summary(session: Session, model: Model, live: Promotion | None, snapshot: Snapshot) -> SnapshotSummary:
    is_live = live is not None and live.snapshot_id == snapshot.id
    return SnapshotSummary(
        model=model.name,
        version=snapshot.version,
        live=is_live,
        provenance=Provenance.of(snapshot, joins.pinned(session, job_id=snapshot.job_id)),
        decision=snapshot.decision,
    )
