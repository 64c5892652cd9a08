"""Limits each process to one request at a time that loads a dataset into memory."""

from collections.abc import Callable
from typing import TypeVar

from fastapi import Request

from riskcast_service.overload.queues import WorkQueue

Value = TypeVar("Value")


async def run_throttled(request: Request, work: Callable[[], Value]) -> Value:
    """Runs `work` in a thread. The queue bounds the memory, and the requests that wait for it hold no thread."""
    queue: WorkQueue = request.app.state.dataset_queue
    return await queue.run(request, work)
