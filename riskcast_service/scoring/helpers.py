"""Processes that take an API process's large questions.

Parsing, checking and writing JSON hold the interpreter's lock throughout, so in a thread a large body would stop
every other request for seconds. Bytes cross the pipes in small parts, which the API process never joins.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass

import structlog
from fastapi.concurrency import run_in_threadpool

from riskcast_service.errors import RefusedError
from riskcast_service.scoring.answers import Asked
from riskcast_service.settings import Settings

_MOST_HELPERS = 2
log = structlog.get_logger()


@dataclass(frozen=True)
class Errand:
    request_id: str
    name: str
    schema: type[Asked]
    body: list[bytes]


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str]
    body: list[bytes]


class Helpers:
    """Each is started when first needed, takes one question at a time, and ends when its input closes."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._places = settings, asyncio.Semaphore(_MOST_HELPERS)
        self._idle: list[subprocess.Popen[bytes]] = []

    async def ask(self, errand: Errand) -> Reply:
        async with self._places:
            return await run_in_threadpool(self._ask, errand)

    def _ask(self, errand: Errand) -> Reply:
        helper = self._take()
        assert helper.stdin
        assert helper.stdout
        try:
            pickle.dump(errand, helper.stdin)
            helper.stdin.flush()
            reply: Reply = pickle.load(helper.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            log.error("helper_lost", status=_end(helper))
            detail = "The process that took this request ended, most likely for lack of memory. Send less at once."
            raise RefusedError(503, "out_of_memory", detail) from None
        self._idle.append(helper)
        return reply

    def _take(self) -> "subprocess.Popen[bytes]":
        with suppress(IndexError):
            while (helper := self._idle.pop()).poll() is not None:
                _end(helper)
            return helper
        # -P keeps the working folder off the import path. In its own session, Ctrl-C does not cut its answer short.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "riskcast_service.scoring.helper"],
            env=os.environ | self._settings.environment(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )


def _end(helper: "subprocess.Popen[bytes]") -> int:
    with suppress(OSError), helper:
        helper.kill()
    return helper.wait()
