from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast_service.gate import gated_router, needs
from riskcast_service.parameters import NameInPath
from riskcast_service.scoring import answers
from riskcast_service.scoring.schemas import (
    DriftAnswer,
    DriftRequest,
    PortfolioAnswer,
    PortfolioRequest,
    ScoreAnswer,
    ScoreRequest,
)
from riskcast_service.snapshots.cache import Loaded, SnapshotCache

router = gated_router("scoring")


@router.post("/models/{name}/score", response_model=ScoreAnswer, openapi_extra=needs("score"))
async def score(request: Request, name: NameInPath, body: ScoreRequest) -> Response:
    """Each subject's chance of the event, and survival, with confidence intervals."""
    snapshot = await _snapshot(request, name, body.snapshot)
    # A small call costs less than the hop to a thread; a large one must not hold up the others.
    small = (
        len(body.subjects) == 1
        and len(body.subjects[0].history) <= 500
        and not {"bands", "reasons"} & set(body.include)
    )
    if small and snapshot.model.spec.method == "forward_intensity":
        content = answers.score(name, snapshot, body, request.app.state.settings)
    else:
        content = await run_in_threadpool(answers.score, name, snapshot, body, request.app.state.settings)
    return Response(content, media_type="application/json")


@router.post("/models/{name}/portfolio", response_model=PortfolioAnswer, openapi_extra=needs("score"))
async def portfolio(request: Request, name: NameInPath, body: PortfolioRequest) -> Response:
    """The number of events in a group, with a prediction interval."""
    request.app.state.settings.check("max_draws", body.draws, "`draws`", "Ask for fewer.")
    snapshot = await _snapshot(request, name, body.snapshot)
    content = await run_in_threadpool(answers.portfolio, name, snapshot, body, request.app.state.sessions)
    return Response(content, media_type="application/json")


@router.post("/models/{name}/drift", response_model=DriftAnswer, openapi_extra=needs("score"))
async def drift(request: Request, name: NameInPath, body: DriftRequest) -> Response:
    """The population stability index of each term and of the score, against the data of the fit."""
    snapshot = await _snapshot(request, name, body.snapshot)
    content = await run_in_threadpool(answers.drift, name, snapshot, body, request.app.state.sessions)
    return Response(content, media_type="application/json")


async def _snapshot(request: Request, name: str, version: int | None) -> Loaded:
    cache: SnapshotCache = request.app.state.snapshots
    return cache.peek(name, version) or await run_in_threadpool(cache.fetch, name, version)
