"""Where a question is answered: on the event loop, in a thread, or in a helper process, by its size."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from typing import Any, get_type_hints

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast import InputError
from riskcast_service.gate import GatedRoute
from riskcast_service.helpers.pool import LARGE_BYTES, Helpers, in_turn
from riskcast_service.parameters import NAME_PATTERN
from riskcast_service.scoring.answers import Asked, Desk
from riskcast_service.scoring.schemas import ScoreRequest
from riskcast_service.snapshots.cache import Loaded

# The largest body that is answered on the event loop.
_SMALL_BYTES = 2**15
_NAME = re.compile(NAME_PATTERN)


class QuestionRoute(GatedRoute):
    """FastAPI would parse any body on the event loop, so the endpoint only says what is taken, and is not called."""

    def get_open_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        schema = get_type_hints(self.endpoint)["body"]
        return lambda request: _answer(request, schema)


async def _answer(request: Request, schema: type[Asked]) -> Response:
    state, name = request.app.state, request.path_params["name"]
    small = 0 < int(request.headers.get("content-length", 0)) <= _SMALL_BYTES
    parts = [await request.body()] if small else [part async for part in request.stream()]
    if not _NAME.fullmatch(name):
        raise InputError("invalid_request", f"`name`: String should match pattern '{NAME_PATTERN}'.")
    # A helper's own app has no helpers, nor has one that `riskcast serve` did not start.
    helpers: Helpers | None = getattr(state, "helpers", None)
    size, desk = sum(map(len, parts)), Desk(state.settings, state.sessions, state.lookups)
    if helpers and size > LARGE_BYTES:
        return await helpers.answer(request, in_turn(parts))

    # Requests that arrive together then take each stage together, while its code is in the processor's cache.
    await asyncio.sleep(0)
    asked = await desk.read(schema, request if small else desk.replay(parts))
    if helpers and not isinstance(asked, ScoreRequest) and asked.dataset:
        return await helpers.answer(request, in_turn(parts))
    snapshot = await state.snapshots.get(name, asked.snapshot)
    if size <= _SMALL_BYTES and _is_quick(asked, snapshot):
        await asyncio.sleep(0)
        content = desk.answer(name, snapshot, asked)
        await asyncio.sleep(0)
    else:
        content = await run_in_threadpool(desk.answer, name, snapshot, asked)
    return Response(content, media_type="application/json")


def _is_quick(asked: Asked, snapshot: Loaded) -> bool:
    """Whether it costs less than the hop to a thread, or little more, and needs no database."""
    spec = snapshot.model.spec
    return (
        isinstance(asked, ScoreRequest)
        and len(asked.subjects) == 1
        and {"bands", "reasons"}.isdisjoint(asked.include)
        and spec.method == "forward_intensity"
        and not any(join.time for join in spec.joins)
    )
