from collections.abc import Callable
from typing import Annotated, Any

import orjson
from fastapi import Depends, Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast_service.checks import answers
from riskcast_service.checks.schemas import CheckAnswer, CheckRequest, SuggestionAnswer, SuggestionQuery
from riskcast_service.gate import gated_router, needs
from riskcast_service.parameters import NameInPath

router = gated_router("datasets")


@router.get("/datasets/{name}/suggested-spec", response_model=SuggestionAnswer, openapi_extra=needs("train"))
async def suggest_spec(request: Request, name: NameInPath, asked: Annotated[SuggestionQuery, Depends()]) -> Response:
    """A draft from the dataset's columns. It is valid once `event`, `exits` and `active` give each status a meaning."""
    return await _in_turn(request, answers.suggest, name, asked)


@router.post("/datasets/{name}/checks", response_model=CheckAnswer, openapi_extra=needs("train"))
async def check_spec(request: Request, name: NameInPath, body: CheckRequest) -> Response:
    """What a refit would make of a spec, with all its problems and any signs of a leak. Nothing is fitted or stored."""
    return await _in_turn(request, answers.check, name, body, request.app.state.settings)


async def _in_turn(request: Request, answer: Callable[..., object], *arguments: Any) -> Response:
    """One at a time bounds the memory, and those that wait hold no thread."""
    async with request.app.state.reading_a_dataset:
        found = await run_in_threadpool(answer, request.app.state.sessions, *arguments)
    return Response(orjson.dumps(found), media_type="application/json")
