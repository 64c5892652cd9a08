"""Decides by its size where a scoring request runs: on the event loop, in a thread, or in the process pool."""

import asyncio
import re
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, get_type_hints

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast import InputError
from riskcast_service.authorization import AuthorizedRoute
from riskcast_service.datasets.lineage import RowsChangedError
from riskcast_service.dependencies import NAME_PATTERN
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES, ProcessPool
from riskcast_service.scoring.schemas import ScoreRequest
from riskcast_service.scoring.service import Reply, ScoringRequest, ScoringService, WouldBlockError
from riskcast_service.snapshots.cache import LoadedSnapshot

# The largest body that is handled on the event loop.
_SMALL_BODY_BYTES = 2**15
_FEW_SUBJECTS = 10
MANY_SUBJECTS = 200
"""The histories of more stored subjects than this would have made a body that goes to the pool."""
_NAME = re.compile(NAME_PATTERN)


class ScoringRoute(AuthorizedRoute):
    """FastAPI would parse any body on the event loop, so the endpoint only declares the schema and is not called."""

    def get_authorized_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        schema = get_type_hints(self.endpoint)["body"]
        return lambda request: _dispatch(request, schema)


async def _dispatch(request: Request, schema: type[ScoringRequest]) -> Response:
    state, name = request.app.state, request.path_params["name"]
    pool: ProcessPool | None = state.process_pool
    small = 0 < (length := int(request.headers.get("content-length", 0))) <= _SMALL_BODY_BYTES
    if pool and length > LARGE_BODY_BYTES and length > state.settings.max_parallel_body_bytes:
        return await pool.forward_very_large(request)
    parts = [await request.body()] if small else [part async for part in request.stream()]
    if not _NAME.fullmatch(name):
        raise InputError("invalid_request", f"`name`: String should match pattern '{NAME_PATTERN}'.")
    scoring: ScoringService = state.scoring
    size = sum(map(len, parts))
    if pool and size > LARGE_BODY_BYTES:
        return await pool.forward(request, parts)

    # Yielding lets requests that arrive together run each stage together, while its code is in the CPU's cache.
    await asyncio.sleep(0)
    body = await scoring.parse(schema, request if small else scoring.buffered_request(parts))
    if not pool:
        # A pool process must not hold a large body while it scores.
        parts.clear()
    if pool and (len(body.ids or ()) > MANY_SUBJECTS if isinstance(body, ScoreRequest) else body.dataset):
        return await pool.forward(request, parts)
    snapshot, reply = await state.snapshots.get(name, body.snapshot), None
    if size <= _SMALL_BODY_BYTES and _is_quick(body, snapshot):
        await asyncio.sleep(0)
        with suppress(WouldBlockError):
            reply = scoring.respond(name, snapshot, body, blocking=False)
            await asyncio.sleep(0)
    try:
        return await _record(request, reply or await _compute(request, snapshot, body, size))
    except RowsChangedError:
        # An erasure overtook the score, which is now of the rows that remain.
        return await _record(request, await _compute(request, snapshot, body, size))


async def _compute(request: Request, snapshot: LoadedSnapshot, body: ScoringRequest, size: int) -> Reply:
    state = request.app.state
    respond = partial(state.scoring.respond, request.path_params["name"], snapshot, body)
    light = size <= _SMALL_BODY_BYTES and _is_light(body, snapshot)
    reply: Reply = await (run_in_threadpool(respond) if light else state.prediction_queue.run(request, respond))
    return reply


async def _record(request: Request, reply: Reply) -> Response:
    if reply.entry:
        await asyncio.wrap_future(request.app.state.scoring.records.submit(reply.entry, request))
    return Response(reply.content, media_type="application/json")


def _is_light(body: ScoringRequest, snapshot: LoadedSnapshot) -> bool:
    """Whether it takes only milliseconds, and so must not wait in the queue for heavy work."""
    return (
        isinstance(body, ScoreRequest)
        and body.subject_count <= _FEW_SUBJECTS
        and "bands" not in body.include
        and snapshot.model.spec.method == "forward_intensity"
    )


def _is_quick(body: ScoringRequest, snapshot: LoadedSnapshot) -> bool:
    """Whether it needs no database, and costs little more than the switch to a thread would."""
    spec = snapshot.model.spec
    return (
        isinstance(body, ScoreRequest)
        and len(body.subjects or ()) == 1
        and not body.scenarios
        and {"bands", "reasons"}.isdisjoint(body.include)
        and spec.method == "forward_intensity"
        and not any(join.time for join in spec.joins)
    )
