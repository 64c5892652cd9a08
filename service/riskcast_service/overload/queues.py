"""A bounded queue for heavy work. The requests that wait in it hold no thread."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Request

from riskcast_service.overload.shedding import OverloadedError, cancel_on_disconnect
from riskcast_service.settings import Settings

Value = TypeVar("Value")


class WorkQueue:
    def __init__(self, settings: Settings, at_once: int) -> None:
        self._settings, self._slots, self.waiting = settings, asyncio.Semaphore(at_once), 0
        # Threads of its own, since small requests and the check of a key need the shared ones.
        self._threads = CapacityLimiter(at_once)

    @asynccontextmanager
    async def turn(self, request: Request) -> AsyncIterator[None]:
        """Waits for a slot, unless the queue is full or the client goes. The body must have been read."""
        if not self._slots.locked():
            await self._slots.acquire()
        elif self.waiting >= self._settings.max_queued_requests:
            raise OverloadedError(self._settings, "max_queued_requests", "waiting requests of this kind")
        else:
            self.waiting += 1
            try:
                async with cancel_on_disconnect(request):
                    await self._slots.acquire()
            finally:
                self.waiting -= 1
        try:
            yield
        finally:
            self._slots.release()

    async def run(self, request: Request, work: Callable[[], Value]) -> Value:
        """Runs `work` in a thread, in its turn. Once it has begun, nothing can stop it."""
        async with self.turn(request):
            return await to_thread.run_sync(work, limiter=self._threads)
