"""Limits each process to one request at a time that loads a dataset into memory."""

from collections.abc import Callable
from typing import TypeVar

from fastapi import Request
from fastapi.concurrency import run_in_threadpool

Value = TypeVar("Value")


async def run_throttled(request: Request, work: Callable[[], Value]) -> Value:
    """Runs `work` in a thread. The lock bounds the memory, and the requests that wait for it hold no thread."""
    async with request.app.state.dataset_lock:
        return await run_in_threadpool(work)
