"""A helper's own side: errands come on standard input, and replies leave on standard output."""

import asyncio
import gc
import os
import pickle
import queue
import sys
import threading

import structlog
from fastapi import Request, Response
from polars.exceptions import PanicException

from riskcast_service.database import open_sessions
from riskcast_service.errors import answer_error
from riskcast_service.logs import configure_logs
from riskcast_service.scoring.answers import Desk
from riskcast_service.scoring.helpers import Errand, Reply
from riskcast_service.settings import read_settings
from riskcast_service.snapshots.cache import SnapshotCache

_BYTES_AT_ONCE = 2**17


def main() -> None:
    # Nothing that a library prints may get among the replies.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    configure_logs((settings := read_settings()).log_level)
    sessions, errands = open_sessions(settings), queue.SimpleQueue[Errand]()
    desk, snapshots = Desk(settings, sessions, sessions), SnapshotCache(sessions)

    def listen() -> None:
        # The API process's end, however it comes, closes our input, and ends us even in mid-answer.
        try:
            while True:
                errands.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    # A body is millions of objects with no cycle among them, which the collector would walk over and over.
    gc.freeze()
    gc.disable()
    while True:
        pickle.dump(asyncio.run(_reply(desk, snapshots, errands.get())), replies)
        replies.flush()
        gc.collect()


async def _reply(desk: Desk, snapshots: SnapshotCache, errand: Errand) -> Reply:
    structlog.contextvars.bind_contextvars(request_id=errand.request_id)
    try:
        asked = await desk.read(errand.schema, desk.replay(errand.body))
        content = desk.answer(errand.name, snapshots.fetch(errand.name, asked.snapshot), asked)
        response = Response(content, media_type="application/json")
    except (Exception, PanicException) as error:
        response = await answer_error(Request({"type": "http"}), error)
    parts = [bytes(response.body[at : at + _BYTES_AT_ONCE]) for at in range(0, len(response.body), _BYTES_AT_ONCE)]
    return Reply(response.status_code, dict(response.headers), parts)


if __name__ == "__main__":
    main()
