"""The parent's side of the pool.

A child says True once it has started. The parent then sends it a request's ASGI scope, the parts of its body and None,
and reads back a `BufferedResponse`.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from tempfile import TemporaryFile
from typing import IO, cast

import structlog
from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from riskcast_service.errors import HttpError
from riskcast_service.overload.budgets import Budget, Reservation
from riskcast_service.overload.queues import WorkQueue
from riskcast_service.overload.shedding import cancel_on_disconnect
from riskcast_service.settings import Settings

LARGE_BODY_BYTES = 2**18
FORWARDED = "riskcast.forwarded"
"""A key in the scope of a request that the parent has already authorized."""
_MAX_PROCESSES = 2
# Work that is nearly done when its client goes costs less to finish than a new process costs to start.
_GRACE_SECONDS = 1
_SCOPE_KEYS = ("type", "method", "scheme", "server", "root_path", "path", "query_string", "headers", "state")
log = structlog.get_logger()


@dataclass(frozen=True)
class BufferedResponse:
    status: int
    headers: dict[str, str]
    body: list[bytes]


class ProcessPool:
    """Each child starts when first needed, handles one request at a time, and exits when its stdin closes."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self.queue = settings, WorkQueue(settings, _MAX_PROCESSES)
        self._very_large = WorkQueue(settings, 1)
        self._idle: list[_ChildProcess] = []

    async def forward(self, request: Request, parts: list[bytes]) -> Response:
        """For a body in memory. Parsing takes ten times its size, so very large ones go one at a time."""
        is_very_large = sum(map(len, parts)) > self._settings.max_parallel_body_bytes
        async with self._very_large.turn(request) if is_very_large else nullcontext():
            return await self._forward(request, _stream_parts(parts), may_stop=True)

    async def forward_very_large(self, request: Request) -> Response:
        """For a body that is yet to be read. It waits for its turn on disk, since a child needs the memory."""
        with TemporaryFile() as file:
            await receive_into(file, request)
            async with self._very_large.turn(request):
                return await self._forward(request, _read_and_close(file), may_stop=True)

    async def forward_upload(self, request: Request, file: IO[bytes]) -> Response:
        """Once begun it runs to its end. Stopped after its commit, it would leave a version that raised no alarm."""
        return await self._forward(request, _read_and_close(file), may_stop=False)

    async def _forward(self, request: Request, body: AsyncIterable[bytes], *, may_stop: bool) -> Response:
        """The whole body must have been received. `may_stop` lets the child be stopped if the client goes."""
        async with self.queue.turn(request):
            child = await run_in_threadpool(self._acquire)
            try:
                reply = await _exchange(child, request, body, may_stop)
            except (OSError, EOFError, pickle.UnpicklingError):
                log.error("helper_lost", status=await run_in_threadpool(child.stop))
                detail = "The process that took this request ended, most likely for lack of memory. Send less at once."
                raise HttpError(503, "out_of_memory", detail) from None
            except BaseException:
                # Whatever it has not committed is rolled back.
                await run_in_threadpool(child.stop)
                raise
            self._idle.append(child)
        if reply is None:
            raise ClientDisconnect
        return _ForwardedResponse(reply, request.app.state.body_budget)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().stop()

    def _acquire(self) -> "_ChildProcess":
        with suppress(IndexError):
            while (child := self._idle.pop()).poll() is not None:
                child.stop()
            return child
        # A new interpreter and not a fork: once the parent has run them, polars hangs and numba's OpenMP code dies in a
        # forked child. -P keeps the working folder off the import path, and a new session shields it from Ctrl-C.
        return _ChildProcess(
            [sys.executable, "-P", "-m", f"{__package__}.child"],
            env=os.environ | self._settings.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )


async def _exchange(
    child: "_ChildProcess", request: Request, body: AsyncIterable[bytes], may_stop: bool
) -> BufferedResponse | None:
    """None if the client went while the child was starting, which leaves the child fit for the next request."""
    if not child.has_started:
        await run_in_threadpool(child.wait_for_start)
    if await request.is_disconnected():
        return None
    await run_in_threadpool(child.send, {name: request.scope[name] for name in _SCOPE_KEYS} | {FORWARDED: True})
    async with cancel_on_disconnect(request, _GRACE_SECONDS) if may_stop else nullcontext():
        async for part in body:
            await run_in_threadpool(child.send, part)
        return await run_in_threadpool(child.finish)


class _ForwardedResponse(StreamingResponse):
    """It counts against the budget until it is sent, since a client may be slow to read it."""

    def __init__(self, reply: BufferedResponse, budget: Budget) -> None:
        super().__init__(_stream_parts(reply.body), reply.status, reply.headers)
        self._reservation = Reservation(budget, sum(map(len, reply.body)))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self._reservation:
            await super().__call__(scope, receive, send)


class _ChildProcess(subprocess.Popen[bytes]):
    has_started = False

    def wait_for_start(self) -> None:
        self.has_started = pickle.load(cast(IO[bytes], self.stdout))

    def send(self, message: object) -> None:
        pickle.dump(message, pipe := cast(IO[bytes], self.stdin))
        pipe.flush()

    def finish(self) -> BufferedResponse:
        self.send(None)
        return cast(BufferedResponse, pickle.load(cast(IO[bytes], self.stdout)))

    def stop(self) -> int:
        with suppress(OSError), self:
            self.kill()
        return self.wait()


async def receive_into(file: IO[bytes], request: Request) -> int:
    """Returns the body's size, and leaves the file at its start."""
    async for part in request.stream():
        await run_in_threadpool(file.write, part)
    size = file.tell()
    file.seek(0)
    return size


async def _read_and_close(file: IO[bytes]) -> AsyncIterator[bytes]:
    while part := await run_in_threadpool(file.read, LARGE_BODY_BYTES):
        yield part
    # The child has its own copy now, and needs the room to parse it.
    await run_in_threadpool(file.close)


async def _stream_parts(parts: list[bytes]) -> AsyncIterator[bytes]:
    """Yields to the event loop after each part, and frees each part once it is sent."""
    parts.reverse()
    while parts:
        yield parts.pop()
        await asyncio.sleep(0)
