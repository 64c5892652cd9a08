"""The ways in which a request is shed: it is refused, its sender stalls, or its client goes."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Request
from starlette.requests import ClientDisconnect

from riskcast_service.errors import HttpError
from riskcast_service.settings import PREFIX, Settings

_RETRY_SECONDS = 5


class SheddingError(HttpError):
    reason: str
    """The setting that was reached, for the log and the metrics."""


class OverloadedError(SheddingError):
    def __init__(self, settings: Settings, limit: str, what: str) -> None:
        detail = (
            f"The service is busy: it takes {getattr(settings, limit):,} {what} at a time ({PREFIX}{limit.upper()}). "
            f"Nothing was done. Send this again in {_RETRY_SECONDS} seconds, and send fewer at once."
        )
        super().__init__(429, "overloaded", detail, {"Retry-After": str(_RETRY_SECONDS)})
        self.reason = limit


class StalledError(SheddingError):
    reason = "max_stall_seconds"

    def __init__(self, settings: Settings) -> None:
        detail = (
            f"The body all but stopped arriving for {settings.max_stall_seconds:g} seconds "
            f"({PREFIX}MAX_STALL_SECONDS). Nothing was done. Have it ready, and send it again."
        )
        super().__init__(408, "body_stalled", detail, {"Connection": "close"})


@asynccontextmanager
async def cancel_on_disconnect(request: Request, grace_seconds: float = 0) -> AsyncIterator[None]:
    """Raises `ClientDisconnect` in the block, that long after the client goes. The body must have been read."""

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        deadline.reschedule(asyncio.get_running_loop().time() + grace_seconds)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(watch())
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise ClientDisconnect from None
