"""The API process's side. It sends a helper a request's scope, the parts of its body and None, and gets a `Reply`."""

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

from riskcast_service.errors import RefusedError
from riskcast_service.settings import Settings

LARGE_BYTES = 2**18
PASSED = "riskcast.passed"
"""In the scope of a request that another process has let in."""
_MOST_HELPERS = 2
_SCOPE = ("type", "method", "scheme", "server", "root_path", "path", "query_string", "headers", "state")
log = structlog.get_logger()


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str]
    body: list[bytes]


class Helpers:
    """Each is started when first needed, takes one request at a time, and ends when its input closes."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._places = settings, asyncio.Semaphore(_MOST_HELPERS)
        self._idle: list[_Helper] = []

    @property
    def has_room(self) -> bool:
        return not self._places.locked()

    async def answer(self, request: Request, body: AsyncIterable[bytes]) -> Response:
        async with self._places:
            helper = await run_in_threadpool(self._take)
            try:
                await run_in_threadpool(helper.send, {name: request.scope[name] for name in _SCOPE} | {PASSED: True})
                async for part in body:
                    await run_in_threadpool(helper.send, part)
                reply = await run_in_threadpool(helper.finish)
            except (OSError, EOFError, pickle.UnpicklingError):
                log.error("helper_lost", status=await run_in_threadpool(helper.end))
                detail = "The process that took this request ended, most likely for lack of memory. Send less at once."
                raise RefusedError(503, "out_of_memory", detail) from None
            except BaseException:
                # The body broke off or passed its limit, so the helper has stored nothing.
                await run_in_threadpool(helper.end)
                raise
            self._idle.append(helper)
        return StreamingResponse(in_turn(reply.body), reply.status, reply.headers)

    def _take(self) -> "_Helper":
        with suppress(IndexError):
            while (helper := self._idle.pop()).poll() is not None:
                helper.end()
            return helper
        # -P keeps the working folder off the import path. In its own session, Ctrl-C does not cut its answer short.
        return _Helper(
            [sys.executable, "-P", "-m", f"{__package__}.process"],
            env=os.environ | self._settings.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )


class _Helper(subprocess.Popen[bytes]):
    def send(self, message: object) -> None:
        pickle.dump(message, pipe := cast(IO[bytes], self.stdin))
        pipe.flush()

    def finish(self) -> Reply:
        self.send(None)
        return cast(Reply, pickle.load(cast(IO[bytes], self.stdout)))

    def end(self) -> int:
        with suppress(OSError), self:
            self.kill()
        return self.wait()


async def in_turn(parts: list[bytes]) -> AsyncIterator[bytes]:
    """Other requests get a turn after each part, and each is freed once it is sent."""
    parts.reverse()
    while parts:
        yield parts.pop()
        await asyncio.sleep(0)
