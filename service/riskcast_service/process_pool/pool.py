"""The parent's side of the pool.

It sends a child the request's ASGI scope, the parts of its body and then None, and reads back a `BufferedResponse`.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterable, AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, cast

import structlog
from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from riskcast_service.errors import HttpError
from riskcast_service.settings import Settings

LARGE_BODY_BYTES = 2**18
FORWARDED = "riskcast.forwarded"
"""A key in the scope of a request that the parent has already authorized."""
_MAX_PROCESSES = 2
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
        self._settings, self._slots = settings, asyncio.Semaphore(_MAX_PROCESSES)
        self._idle: list[_ChildProcess] = []

    @property
    def has_capacity(self) -> bool:
        return not self._slots.locked()

    async def forward(self, request: Request, body: AsyncIterable[bytes]) -> Response:
        async with self._slots:
            child = await run_in_threadpool(self._acquire)
            try:
                scope = {name: request.scope[name] for name in _SCOPE_KEYS} | {FORWARDED: True}
                await run_in_threadpool(child.send, scope)
                async for part in body:
                    await run_in_threadpool(child.send, part)
                reply = await run_in_threadpool(child.finish)
            except (OSError, EOFError, pickle.UnpicklingError):
                log.error("helper_lost", status=await run_in_threadpool(child.stop))
                detail = "The process that took this request ended, most likely for lack of memory. Send less at once."
                raise HttpError(503, "out_of_memory", detail) from None
            except BaseException:
                # The body was cut off or exceeded its limit, so the child has stored nothing.
                await run_in_threadpool(child.stop)
                raise
            self._idle.append(child)
        return StreamingResponse(stream_parts(reply.body), reply.status, reply.headers)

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


class _ChildProcess(subprocess.Popen[bytes]):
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


async def stream_parts(parts: list[bytes]) -> AsyncIterator[bytes]:
    """Yields to the event loop after each part, and frees each part once it is sent."""
    parts.reverse()
    while parts:
        yield parts.pop()
        await asyncio.sleep(0)
