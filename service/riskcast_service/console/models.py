"""The list of models, and one model's snapshots and jobs."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Self

from fastapi import Form, Request, Response
from sqlalchemy import select
from sqlalchemy.orm import Session

import riskcast
from riskcast_service import health
from riskcast_service.console.authorization import page_router, redirect, requires_scope
from riskcast_service.console.render import render_page
from riskcast_service.dependencies import NameInPath, Pagination, Paging, Transaction
from riskcast_service.jobs.routes import list_jobs
from riskcast_service.jobs.schemas import JobView
from riskcast_service.models import store
from riskcast_service.models.routes import list_models
from riskcast_service.monitoring.store import active_alerts
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Promotion, Snapshot
from riskcast_service.orm.schedules import Schedule
from riskcast_service.promotion import held_back
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import INVALIDATES_CACHE
from riskcast_service.snapshots.routes import list_snapshots, set_live
from riskcast_service.snapshots.schemas import LiveRequest
from riskcast_service.webhooks import deliveries

router = page_router()


@dataclass(frozen=True)
class ModelOverview:
    name: str
    dataset: str
    live: Promotion | None
    warnings: tuple[riskcast.Notice, ...]
    last_job: JobView | None
    schedule: Schedule | None
    held_back: Snapshot | None

    @classmethod
    def of(cls, request: Request, session: Session, name: str) -> Self:
        model = store.get(session, name=name)
        live = snapshots.last_promotion(session, model)
        warnings = request.app.state.snapshots.fetch(name, live.snapshot.version).model.warnings if live else ()
        jobs = select(Job).where(Job.model_id == model.id, Job.kind != "monitor")
        job = session.scalar(jobs.order_by(Job.created_at.desc()).limit(1))
        waiting = held_back.waiting().where(Snapshot.model_id == model.id)
        return cls(
            name=name,
            dataset=model.dataset,
            live=live,
            warnings=warnings,
            last_job=JobView.of(job) if job else None,
            schedule=session.get(Schedule, model.id),
            held_back=session.scalar(waiting.order_by(Snapshot.version.desc()).limit(1)),
        )


@router.get("/", dependencies=[requires_scope("score", "train", "records")])
def models_page(request: Request, session: Transaction, paging: Paging) -> Response:
    listed = list_models(session, paging)
    overviews = [ModelOverview.of(request, session, each.name) for each in listed.items]
    return render_page(
        request,
        "models.html",
        listed=listed,
        overviews=overviews,
        alerts=_count_alerts(session),
        faults=health.ready(request, session).faults,
        webhooks_retried=deliveries.count_retried(session),
    )


@router.get("/console/models/{name}", dependencies=[requires_scope("train")])
def model_page(request: Request, session: Transaction, paging: Paging, name: NameInPath) -> Response:
    model = store.get(session, name=name)
    rivals = select(Model.name).where(Model.dataset == model.dataset, Model.name != name).order_by(Model.name)
    return render_page(
        request,
        "model.html",
        name=name,
        overview=ModelOverview.of(request, session, name),
        alerts=_count_alerts(session),
        spec=riskcast.Spec.model_validate(model.spec),
        rivals=session.scalars(rivals).all(),
        snapshots=list_snapshots(session, name, paging),
        jobs=list_jobs(session, Pagination(limit=10), name),
    )


@router.post("/console/models/{name}/live", dependencies=[requires_scope("admin"), INVALIDATES_CACHE])
def make_live(session: Transaction, name: NameInPath, snapshot: Annotated[int, Form(ge=1, lt=2**31)]) -> Response:
    set_live(session, name, LiveRequest(snapshot=snapshot))
    return redirect(f"/console/models/{name}")


@router.get("/console")
@router.get("/console/models")
def parent_page() -> Response:
    return redirect("/")


def _count_alerts(session: Session) -> Counter[str]:
    counts = Counter[str]()
    for (model, _), count in active_alerts(session).items():
        counts[model] += count
    return counts
