"""The provision page: a form that starts a job, and that job's table, charts and loans."""

from typing import Annotated

from fastapi import Depends, Request, Response
from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import RiskcastError
from riskcast.figures.loss_plots import plot_totals
from riskcast.figures.style import Figures, period_unit
from riskcast_service.console import provision_form
from riskcast_service.console.authorization import page_router, redirect, requires_scope
from riskcast_service.console.provision_form import Fields
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.snapshot_context import BacktestRun, SnapshotContext
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.datasets import store as datasets
from riskcast_service.dependencies import NameInPath, Transaction
from riskcast_service.errors import NotFoundError
from riskcast_service.jobs import outputs, routes, store, submission
from riskcast_service.jobs.schemas import JobView
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job

router = page_router()
router.dependencies.append(requires_scope("train"))


async def _posted_fields(request: Request) -> Fields:
    return {name: value for name, value in (await request.form()).items() if isinstance(value, str)}


@router.get("/console/models/{name}/provision")
def provision_page(
    request: Request, session: Transaction, name: NameInPath, job: str = "", snapshot: OptionalVersion = ""
) -> Response:
    """Shows the given job, or else the model's latest."""
    context = SnapshotContext(request, name, int(snapshot) if snapshot else None)
    latest = select(Job).where(Job.model.has(name=name), Job.kind == "provision").order_by(Job.created_at.desc())
    found = store.get(session, job_id=job) if job else session.scalar(latest.limit(1))
    if found is None:
        return _page(context, session, {})
    if (found.kind, found.model.name) != ("provision", name):
        raise NotFoundError("job_not_found", "That job is not a provision of this model.")
    version = session.get(DatasetVersion, found.dataset_version_id) if found.dataset_version_id else None
    fields = provision_form.as_fields(found.arguments, version.dataset.name if version else None)
    return _page(context, session, fields, found)


@router.post("/console/models/{name}/provision")
def start_provision(
    request: Request, submit: submission.Submit, fields: Annotated[Fields, Depends(_posted_fields)]
) -> Response:
    snapshot = fields.get("snapshot", "")
    context = SnapshotContext(
        request, submit.name, int(snapshot) if snapshot.isdecimal() and len(snapshot) < 10 else None
    )
    asked = Result.of(lambda: provision_form.as_request(fields, _columns(context, submit.session, fields)))
    if asked.value is None:
        return _page(context, submit.session, fields, error=asked.error)
    pinned = f"&snapshot={context.requested}" if context.requested else ""
    return redirect(f"{request.url.path}?job={submission.provision(submit, asked.value).id}{pinned}")


@router.get("/console/jobs/{id}/losses")
def download_losses(session: Transaction, id: str, format: outputs.Format = "csv") -> Response:
    return routes.download_losses(session, id, format)


def _columns(context: SnapshotContext, session: Session, fields: Fields) -> list[str]:
    name = fields.get("dataset", "").strip() or context.model.spec.dataset or ""
    return list(datasets.get_version(session, name=name, version=None).columns)


def _page(
    context: SnapshotContext,
    session: Session,
    fields: Fields,
    job: Job | None = None,
    error: RiskcastError | None = None,
) -> Response:
    run = BacktestRun.of(session, job) if job else None
    return render_page(
        context.request,
        "provision.html",
        422 if error else 200,
        name=context.name,
        context=context,
        fields=fields,
        error=error,
        columns=Result.of(lambda: _columns(context, session, fields)).value or [],
        overlay_rows=provision_form.row_count(fields, "overlay", 2),
        scenario_rows=provision_form.row_count(fields, "scenario", 3),
        run=run,
        figures=_figures(context, run.job) if run else {},
    )


def _figures(context: SnapshotContext, job: JobView) -> Figures:
    if not (job.result and (found := job.result.expected_loss)):
        return {}
    # Another snapshot may have another period.
    unit = period_unit(context.model.spec) if job.result.snapshot == context.snapshot else "periods"
    parts = {"stage": found.by_stage, "segment": found.by_segment, "scenario": found.by_scenario}
    return plot_totals(found.by_period, parts, unit)
