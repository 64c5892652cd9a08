"""One snapshot: its coefficients, data and drift, beside another's; its report; and making it live."""

from typing import Annotated

from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse

from riskcast import Drift, figures
from riskcast.figures.pages import moment
from riskcast_service.console.books import Shelf
from riskcast_service.console.gate import LargePageRoute, needs, page_router
from riskcast_service.console.render import Tried, page
from riskcast_service.orm import now
from riskcast_service.parameters import NameInPath, Transaction, VersionInPath, Window
from riskcast_service.snapshots import routes
from riskcast_service.snapshots.schemas import SnapshotView

router = page_router(LargePageRoute)

OptionalVersion = Annotated[str, Query(pattern=r"^([1-9][0-9]{0,8})?$")]
_PATH = "/console/models/{name}/snapshots/{version}"


@router.get(_PATH, dependencies=[needs("train")])
async def snapshot_page(
    request: Request,
    session: Transaction,
    name: NameInPath,
    version: VersionInPath,
    beside: OptionalVersion = "",
    landmark: str = "",
) -> Response:
    shelf = Shelf(request, name, version)

    def show() -> Response:
        return page(
            request,
            "snapshot.html",
            name=name,
            shelf=shelf,
            view=routes.get_snapshot(session, name, version),
            every=routes.list_snapshots(session, name, Window(limit=100)).items,
            history=routes.list_promotions(session, name, Window(limit=2)).items,
            other=Shelf(request, name, int(beside)) if beside else None,
            landmark=landmark,
            drift=_drift(shelf, landmark),
        )

    return await shelf.show(show)


@router.get(_PATH + "/report", dependencies=[needs("train")])
async def download_report(
    request: Request, session: Transaction, name: NameInPath, version: VersionInPath, landmark: str = ""
) -> Response:
    shelf = Shelf(request, name, version)

    def write() -> Response:
        notes, tested = _notes(routes.get_snapshot(session, name, version)), shelf.backtest()
        drift, where = (tried := _drift(shelf, landmark)).value or (None, tried.error and tried.error.detail)
        if tested:
            caveat = "" if tested.own_data else " Warning: the snapshot was fitted to other data."
            notes["backtest"] = f"Job {tested.job.id}, of the same spec, on {tested.data}.{caveat}"
        if where:
            notes["drift"] = where
        backtest = tested.job.result.backtest if tested and tested.job.result else None
        title = f"Validation report: {name}, snapshot {version}"
        html = figures.report(shelf.model, backtest=backtest, drift=drift, title=title, notes=notes)
        return HTMLResponse(html, headers={"Content-Disposition": f'attachment; filename="{name}-{version}.html"'})

    return await shelf.show(write)


def _drift(shelf: Shelf, landmark: str) -> Tried[tuple[Drift, str]]:
    if not shelf.request.state.viewer.can("score") or not (landmark or shelf.model.spec.on_calendar):
        return Tried()
    return Tried.of(lambda: shelf.drift(landmark))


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
