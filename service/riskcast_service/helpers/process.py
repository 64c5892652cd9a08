"""A helper's own side: the same app, with requests on standard input and replies on standard output."""

import asyncio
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

from riskcast_service.app import create_app
from riskcast_service.errors import answer_error
from riskcast_service.helpers.pool import Reply
from riskcast_service.logs import configure_logs
from riskcast_service.settings import read_settings

_BYTES_AT_ONCE, _PARTS_AHEAD = 2**17, 16


def main() -> None:
    # Nothing that a library prints may get among the replies.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    configure_logs((settings := read_settings()).log_level)
    app, inbox = create_app(settings), queue.Queue[Any](_PARTS_AHEAD)
    # The API process logs and counts each request.
    app.user_middleware.clear()

    def listen() -> None:
        # The API process's end, however it comes, closes our input, and ends us even in mid-answer.
        try:
            while True:
                inbox.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # A body may be millions of objects with no cycle among them, which the collector would walk over and over.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        with asyncio.Runner() as runner:
            while True:
                pickle.dump(runner.run(_reply(app, inbox)), replies)
                replies.flush()
                gc.collect()
    finally:
        # A normal exit would wait for the listener's hold on standard input.
        os._exit(1)


async def _reply(app: FastAPI, inbox: queue.Queue[Any]) -> Reply:
    scope, more = inbox.get(), True
    sent: list[Message] = []
    structlog.contextvars.bind_contextvars(request_id=scope["state"]["request_id"])
    # The API process may have changed the live snapshot a moment ago.
    app.state.snapshots.forget()

    async def receive() -> Message:
        nonlocal more
        part = inbox.get() if more else None
        return {"type": "http.request", "body": part or b"", "more_body": (more := part is not None)}

    async def send(message: Message) -> None:
        sent.append(message)

    try:
        await app(scope, receive, send)
    except (Exception, PanicException) as error:
        sent.clear()
        await (await answer_error(Request(scope), error))(scope, receive, send)
    # A refusal may come before the body's end.
    while more:
        await receive()
    start, body = sent[0], b"".join(message["body"] for message in sent[1:])
    parts = [body[at : at + _BYTES_AT_ONCE] for at in range(0, len(body), _BYTES_AT_ONCE)]
    return Reply(start["status"], dict(Headers(raw=start["headers"])), parts)


if __name__ == "__main__":
    main()
