from typing import Annotated

import orjson
from fastapi import Depends, Request, Response

from riskcast_service.authorization import api_router, requires_scope
from riskcast_service.checks import service
from riskcast_service.checks.schemas import CheckAnswer, CheckRequest, SuggestionAnswer, SuggestionQuery
from riskcast_service.datasets.throttle import run_throttled
from riskcast_service.dependencies import NameInPath

router = api_router("datasets")


@router.get("/datasets/{name}/suggested-spec", response_model=SuggestionAnswer, openapi_extra=requires_scope("train"))
async def suggest_spec(request: Request, name: NameInPath, query: Annotated[SuggestionQuery, Depends()]) -> Response:
    """A draft from the dataset's columns. It is valid once `event`, `exits` and `active` give each status a meaning."""
    sessions = request.app.state.sessions
    return _json(await run_throttled(request, lambda: service.suggest(sessions, name, query)))


@router.post("/datasets/{name}/checks", response_model=CheckAnswer, openapi_extra=requires_scope("train"))
async def check_spec(request: Request, name: NameInPath, body: CheckRequest) -> Response:
    """What a refit would make of a spec, with all its problems and any signs of a leak. Nothing is fitted or stored."""
    state = request.app.state
    return _json(await run_throttled(request, lambda: service.check(state.sessions, name, body, state.settings)))


def _json(result: object) -> Response:
    return Response(orjson.dumps(result), media_type="application/json")
