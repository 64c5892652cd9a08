"""Admits an upload, from the API or the console. It is received whole first, so a slow sender holds no process."""

from collections.abc import AsyncIterator, Awaitable, Callable
from tempfile import SpooledTemporaryFile
from typing import IO

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool

from riskcast_service.bodies import BoundedRequest
from riskcast_service.overload.budgets import Budget
from riskcast_service.overload.queues import WorkQueue
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES, ProcessPool
from riskcast_service.settings import Settings

_SMALL_AT_ONCE = 8


class Uploads:
    def __init__(self, settings: Settings) -> None:
        self.places = Budget(settings, "max_uploads", "uploads")
        self._bytes = Budget(settings, "max_queued_upload_bytes", "bytes of uploads")
        self._small = WorkQueue(settings, _SMALL_AT_ONCE)

    async def accept(self, request: BoundedRequest, handle: Callable[[Request], Awaitable[Response]]) -> Response:
        """A small upload goes to `handle`, and a large one to a pool process."""
        with self.places.take_one(), request.within(self._bytes), SpooledTemporaryFile(LARGE_BODY_BYTES) as file:
            async for part in request.stream():
                await run_in_threadpool(file.write, part)
            size = file.tell()
            file.seek(0)
            if size > LARGE_BODY_BYTES:
                pool: ProcessPool = request.app.state.upload_pool
                return await pool.forward_stream(request, _read_and_close(file))
            request.keep_body(file.read())
            async with self._small.turn(request):
                return await handle(request)


async def _read_and_close(file: IO[bytes]) -> AsyncIterator[bytes]:
    while part := await run_in_threadpool(file.read, LARGE_BODY_BYTES):
        yield part
    # The pool process has its own copy now, and needs the room to parse it.
    await run_in_threadpool(file.close)
