"""Admits an upload, from the API or the console. It is received whole first, so a slow sender holds no process."""

from collections.abc import Awaitable, Callable
from tempfile import SpooledTemporaryFile

from fastapi import Request, Response

from riskcast_service.bodies import BoundedRequest
from riskcast_service.overload.budgets import Budget
from riskcast_service.overload.queues import WorkQueue
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES, ProcessPool, receive_into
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
            if await receive_into(file, request) > LARGE_BODY_BYTES:
                pool: ProcessPool = request.app.state.upload_pool
                return await pool.forward_upload(request, file)
            request.keep_body(file.read())
            async with self._small.turn(request):
                return await handle(request)
