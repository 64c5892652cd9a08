"""The subject page, for a subject of the dataset or a pasted history."""

from typing import Annotated

import polars as pl
from fastapi import Form, Request, Response

from riskcast import InputError
from riskcast.figures.subjects import SubjectProfile
from riskcast.io.files import read_file
from riskcast.io.table import find_column
from riskcast.spec.requests import CycleBasis
from riskcast_service.console.authorization import PooledPageRoute, page_router, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.scenario_lines import read_scenario_lines
from riskcast_service.console.snapshot_context import SnapshotContext
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath

router = page_router(PooledPageRoute)

_PATH = "/console/models/{name}/subject"
_IDS_OFFERED = 200


@router.get(_PATH, dependencies=[requires_scope("score")])
async def subject_page(
    request: Request,
    name: NameInPath,
    id: str = "",
    landmark: str = "",
    snapshot: OptionalVersion = "",
    cycle: CycleBasis = "current",
    scenarios: str = "",
) -> Response:
    context = SnapshotContext(request, name, int(snapshot) if snapshot else None)

    def stored_profile() -> SubjectProfile:
        if not request.state.viewer.can("train"):
            raise InputError(
                "forbidden", "A stored history needs a key with the scope train too. Paste the rows instead."
            )
        frame, futures = context.rows_of(id), read_scenario_lines(scenarios)
        profile = SubjectProfile.of(context.model, frame, landmark or None, context.tables, cycle, futures)
        return _with_average(context, profile)

    return await run_throttled(
        request,
        lambda: _page(
            context,
            Result.of(stored_profile) if id else Result(),
            id=id,
            landmark=landmark,
            cycle=cycle,
            scenarios=scenarios,
        ),
    )


@router.post(_PATH, dependencies=[requires_scope("score")])
async def pasted_page(
    request: Request,
    name: NameInPath,
    snapshot: OptionalVersion = "",
    rows: Annotated[str, Form()] = "",
    landmark: Annotated[str, Form()] = "",
    cycle: Annotated[CycleBasis, Form()] = "current",
    scenarios: Annotated[str, Form()] = "",
) -> Response:
    context = SnapshotContext(request, name, int(snapshot) if snapshot else None)

    def pasted_profile() -> SubjectProfile:
        frame, spec = read_file(rows.encode(errors="replace"), format="csv", encoding="utf-8")[0], context.model.spec
        if spec.data.subject and find_column(spec.data.subject, frame.columns, spec.columns) is None:
            frame = frame.with_columns(pl.lit("pasted").alias(spec.data.subject))
        futures = read_scenario_lines(scenarios)
        profile = SubjectProfile.of(context.model, frame, landmark or None, context.series, cycle, futures)
        return _with_average(context, profile)

    return await run_throttled(
        request,
        lambda: _page(
            context, Result.of(pasted_profile), rows=rows, landmark=landmark, cycle=cycle, scenarios=scenarios
        ),
    )


def _with_average(context: SnapshotContext, profile: SubjectProfile) -> SubjectProfile:
    return Result.of(lambda: profile.among(context.frame, context.tables)).value or profile


def _page(
    context: SnapshotContext,
    result: Result[SubjectProfile],
    *,
    landmark: str,
    cycle: CycleBasis,
    scenarios: str,
    id: str = "",
    rows: str = "",
) -> Response:
    spec = context.model.spec
    columns = [
        spec.data.time,
        spec.data.origin,
        *(join.key for join in spec.joins),
        *(each.column for each in spec.covariates),
    ]
    header = [name for name in dict.fromkeys(columns) if name and not spec.series_of(name)]
    ids = (
        Result.of(lambda: context.first_ids(_IDS_OFFERED)).value if context.request.state.viewer.can("train") else None
    )
    form = {
        "id": id,
        "rows": rows,
        "landmark": landmark,
        "cycle": cycle,
        "scenarios": scenarios,
        "ids": ids or [],
        "header": ",".join(header),
    }
    return render_page(context.request, "subject.html", name=context.name, context=context, result=result, form=form)
