"""The subject page, for a subject of the dataset or a pasted history."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Form, Request, Response

from riskcast import InputError
from riskcast.figures.subjects import SubjectProfile
from riskcast.spec.requests import CycleBasis
from riskcast_service.console.authorization import PooledPageRoute, page_router, requires_scope
from riskcast_service.console.render import Result, render_page
from riskcast_service.console.scenario_lines import read_scenario_lines
from riskcast_service.console.snapshot_context import SnapshotContext
from riskcast_service.console.snapshots import OptionalVersion
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath
from riskcast_service.records.entries import Entry
from riskcast_service.scoring.answers import score_fields
from riskcast_service.scoring.inputs import Inputs
from riskcast_service.scoring.profiles import ProfileRequest
from riskcast_service.scoring.schemas import Pins

router = page_router(PooledPageRoute)

_PATH = "/console/models/{name}/subject"
_IDS_OFFERED = 200


@dataclass(frozen=True)
class _Scored:
    profile: SubjectProfile
    inputs: Inputs
    record: str | None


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

    def stored_profile() -> _Scored:
        if not request.state.viewer.can("train"):
            raise InputError(
                "forbidden", "A stored history needs a key with the scope train too. Paste the rows instead."
            )
        if context.model.spec.data.subject is None:
            # A row can be found by its number only by reading them all.
            context.check_fits_in_a_page()
        return _score(context, ProfileRequest(id, None, landmark or None, cycle, read_scenario_lines(scenarios)))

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

    def pasted_profile() -> _Scored:
        return _score(context, ProfileRequest(None, rows, landmark or None, cycle, read_scenario_lines(scenarios)))

    return await run_throttled(
        request,
        lambda: _page(
            context, Result.of(pasted_profile), rows=rows, landmark=landmark, cycle=cycle, scenarios=scenarios
        ),
    )


def _score(context: SnapshotContext, asked: ProfileRequest) -> _Scored:
    state, snapshot, record = context.request.app.state, context.loaded, None
    profile, inputs = asked.score(state.sessions, snapshot, Pins())
    if snapshot.is_recorded:
        answer = inputs.names(context.name, snapshot) | score_fields(profile.scores, inputs.notices)
        entry = Entry.of("console", snapshot, profile.options, [vars(asked)], inputs, answer)
        state.scoring.records.submit(entry, context.request).result()
        record = answer["subjects"][0]["record"]
    return _Scored(Result.of(lambda: profile.among(context.frame, context.tables)).value or profile, inputs, record)


def _page(
    context: SnapshotContext,
    result: Result[_Scored],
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
