"""The snapshot page, with its coefficients, data, drift and comparison, and the validation report."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse

from riskcast import Drift, figures
from riskcast.figures.pages import moment
from riskcast_service.console.authorization import PooledPageRoute, page_router, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.snapshot_context import SnapshotContext
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath, Pagination, Transaction, VersionInPath
from riskcast_service.orm.base import now
from riskcast_service.snapshots import routes
from riskcast_service.snapshots.schemas import SnapshotView

router = page_router(PooledPageRoute)

OptionalVersion = Annotated[str, Query(pattern=r"^([1-9][0-9]{0,8})?$")]
_PATH = "/console/models/{name}/snapshots/{version}"


@router.get(_PATH, dependencies=[requires_scope("train")])
async def snapshot_page(
    request: Request,
    session: Transaction,
    name: NameInPath,
    version: VersionInPath,
    beside: OptionalVersion = "",
    landmark: str = "",
    cause: str = "",
) -> Response:
    context = SnapshotContext(request, name, version)

    def render() -> Response:
        return render_page(
            request,
            "snapshot.html",
            name=name,
            context=context,
            view=routes.get_snapshot(session, name, version),
            snapshots=routes.list_snapshots(session, name, Pagination(limit=100)).items,
            history=routes.list_promotions(session, name, Pagination(limit=2)).items,
            other=SnapshotContext(request, name, int(beside)) if beside else None,
            landmark=landmark,
            cause=cause,
            drift=_drift(context, landmark),
        )

    return await run_throttled(request, render)


@router.get(_PATH + "/report", dependencies=[requires_scope("train")])
async def download_report(
    request: Request, session: Transaction, name: NameInPath, version: VersionInPath, landmark: str = ""
) -> Response:
    context = SnapshotContext(request, name, version)

    def render() -> Response:
        notes, backtest_run = _notes(routes.get_snapshot(session, name, version)), context.backtest()
        drift, where = (result := _drift(context, landmark)).value or (None, result.error and result.error.detail)
        if backtest_run:
            caveat = "" if backtest_run.same_data else " Warning: the snapshot was fitted to other data."
            notes["backtest"] = f"Job {backtest_run.job.id}, of the same spec, on {backtest_run.data}.{caveat}"
        if where:
            notes["drift"] = where
        backtest = backtest_run.job.result.backtest if backtest_run and backtest_run.job.result else None
        title = f"Validation report: {name}, snapshot {version}"
        html = figures.report(context.model, backtest=backtest, drift=drift, title=title, notes=notes)
        return HTMLResponse(html, headers={"Content-Disposition": f'attachment; filename="{name}-{version}.html"'})

    return await run_throttled(request, render)


def _drift(context: SnapshotContext, landmark: str) -> Result[tuple[Drift, str]]:
    if not context.request.state.viewer.can("score") or not (landmark or context.model.spec.on_calendar):
        return Result()
    return Result.of(lambda: context.drift(landmark))


def _notes(view: SnapshotView) -> dict[str, object]:
    source = view.provenance
    notes: dict[str, object] = {
        "fitted": f"{moment(source.created_at)}, by Riskcast {source.package_version}, with seed {source.seed}",
        "job": source.job,
        "dataset": f"{source.dataset}, version {source.dataset_version}, SHA-256 {source.dataset_hash}",
        **{f"joined {each.dataset}": f"version {each.version}, SHA-256 {each.content_hash}" for each in source.joined},
        "in use": f"{'live' if view.live else 'not live'} at {moment(now())}",
    }
    for check in view.decision.checks if view.decision else ():
        notes[f"check of {check.name}"] = f"{'Passed' if check.passed else 'Failed'}. {check.detail}"
    return notes
