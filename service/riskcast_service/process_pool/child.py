"""A pool process: it serves the same routes, with requests on stdin and responses on stdout."""

import asyncio
import ctypes
import gc
import os
import pickle
import queue
import sys
import threading
from typing import Any

import structlog
from fastapi import FastAPI, Request
from polars.exceptions import PanicException
from starlette.datastructures import Headers
from starlette.types import Message

from riskcast_service.app import create_pool_app
from riskcast_service.errors import error_response
from riskcast_service.logs import configure_logs
from riskcast_service.parent_pipe import take_stdin
from riskcast_service.process_pool.pool import BufferedResponse
from riskcast_service.settings import read_settings

_BLOCK_BYTES, _PARTS_AHEAD = 2**17, 16


def main() -> None:
    requests = take_stdin()
    # Redirect stdout, so that nothing that a library prints can corrupt the responses.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    configure_logs((settings := read_settings()).log_level)
    app, inbox = create_pool_app(settings), queue.Queue[Any](_PARTS_AHEAD)

    def listen() -> None:
        # However the parent ends, our stdin closes, and we exit even in the middle of a request.
        try:
            while True:
                inbox.put(pickle.load(requests))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # A body may be millions of objects with no cycle among them, which the collector would walk over and over.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        with asyncio.Runner() as runner:
            pickle.dump(True, replies)
            replies.flush()
            while True:
                pickle.dump(runner.run(_handle(app, inbox)), replies)
                replies.flush()
                _release_memory()
    finally:
        # A normal exit would block on the thread that is reading stdin.
        os._exit(1)


def _release_memory() -> None:
    gc.collect()
    # glibc keeps what a large request has freed, and the next request's peak would come on top of that.
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


async def _handle(app: FastAPI, inbox: queue.Queue[Any]) -> BufferedResponse:
    scope, more = inbox.get(), True
    sent: list[Message] = []
    structlog.contextvars.bind_contextvars(request_id=scope["state"]["request_id"])
    # The API process may have changed the live snapshot a moment ago.
    app.state.snapshots.invalidate()

    async def receive() -> Message:
        nonlocal more
        if not more:
            # No client disconnects here: the parent stops this process instead.
            await asyncio.Future()
        part = inbox.get()
        return {"type": "http.request", "body": part or b"", "more_body": (more := part is not None)}

    async def send(message: Message) -> None:
        sent.append(message)

    try:
        await app(scope, receive, send)
    except (Exception, PanicException) as error:
        sent.clear()
        await (await error_response(Request(scope), error))(scope, receive, send)
    # An error response may be ready before the whole body has been read.
    while more:
        await receive()
    start, body = sent[0], b"".join(message["body"] for message in sent[1:])
    parts = [body[offset : offset + _BLOCK_BYTES] for offset in range(0, len(body), _BLOCK_BYTES)]
    return BufferedResponse(start["status"], dict(Headers(raw=start["headers"])), parts)


if __name__ == "__main__":
    main()
