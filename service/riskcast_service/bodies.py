"""Reads request bodies, and enforces the limits on their size."""

import asyncio
import codecs
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson
from fastapi import Request
from python_multipart.multipart import parse_options_header
from starlette.types import Message, Receive

from riskcast import InputError
from riskcast_service.errors import HttpError
from riskcast_service.overload.budgets import Budget, Reservation
from riskcast_service.overload.shedding import StalledError
from riskcast_service.process_pool.pool import LARGE_BODY_BYTES
from riskcast_service.settings import Settings

_STRUCTURE = b'"[]{},'
_OTHER_BYTES = bytes(set(range(256)) - set(_STRUCTURE))
_DEPTH_CHANGE = np.array([(byte in b"[{") - (byte in b"]}") for byte in range(256)], dtype=np.int8)
_BLOCK_BYTES, _TAIL_BYTES = 2**20, 1024
# Sending less than this counts as a stall, or a byte now and then would keep a reservation for ever.
_PROGRESS_BYTES = 2**14


@dataclass(slots=True)
class _CountingReceive:
    """A chunked body declares no length, so its bytes are counted as they come. It must not refer to its request:
    the cycle would keep every body alive until the next garbage collection."""

    receive: Receive
    settings: Settings
    limit: str
    received: int = 0
    tail: bytes = b""
    reservation: Reservation | None = None
    is_whole: bool = False
    stalled_seconds: float = 0

    async def __call__(self) -> Message:
        message = await (self._receive_in_time() if self.reservation and not self.is_whole else self.receive())
        self.received += len(part := message.get("body", b""))
        self.check(self.received)
        self.tail = (self.tail + part[-_TAIL_BYTES:])[-_TAIL_BYTES:]
        return message

    def check(self, size: int) -> None:
        self.settings.check(self.limit, size, "The body's size in bytes", "Send it in smaller parts.")
        if self.reservation and size > LARGE_BODY_BYTES:
            self.reservation.grow_to(size)

    async def _receive_in_time(self) -> Message:
        started = time.monotonic()
        try:
            async with asyncio.timeout(self.settings.max_stall_seconds - self.stalled_seconds):
                message = await self.receive()
        except TimeoutError:
            raise StalledError(self.settings) from None
        advanced = self.received % _PROGRESS_BYTES + len(message.get("body", b"")) >= _PROGRESS_BYTES
        self.stalled_seconds = 0 if advanced else self.stalled_seconds + time.monotonic() - started
        self.is_whole = not message.get("more_body")
        return message


class BoundedRequest(Request):
    def __init__(self, request: Request, settings: Settings, limit: str) -> None:
        """`limit` names the setting that bounds the body's size."""
        self._settings, self._counter = settings, _CountingReceive(request.receive, settings, limit)
        super().__init__(request.scope, self._counter)
        self._counter.check(int(self.headers.get("content-length", 0)))

    @contextmanager
    def within(self, budget: Budget) -> Iterator[None]:
        """Counts a large body against the budget: at once if it declares its length, and otherwise as it arrives."""
        with Reservation(budget) as self._counter.reservation:
            self._counter.check(int(self.headers.get("content-length", 0)))
            yield

    def keep_body(self, body: bytes) -> None:
        """Lets a body that has been streamed be read again."""
        self._body = body

    def check_form_is_complete(self) -> None:
        """The multipart parser silently drops a last field that is truncated."""
        boundary = parse_options_header(self.headers.get("content-type"))[1].get(b"boundary", b"")
        if b"--%s--" % boundary not in self._counter.tail:
            raise HttpError(400, "bad_request", "The form lacks its closing boundary, so it may be cut short.")

    async def json(self) -> Any:
        body, settings = (await self.body()).removeprefix(codecs.BOM_UTF8), self._settings
        if len(body) > settings.max_json_values or body.count(b"[") + body.count(b"{") > settings.max_json_depth:
            depth, values = measure_json(body)
            settings.check("max_json_depth", depth, "The JSON's depth", "No request needs so much nesting.")
            settings.check("max_json_values", values, "The number of JSON values", "Send it in smaller parts.")
        # Unlike the standard parser, orjson refuses NaN, 1e999 and lone surrogates.
        try:
            parsed = orjson.loads(body)
        except orjson.JSONDecodeError as error:
            detail = (
                f"The body is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
                "Send UTF-8, with null for a missing number; NaN and Infinity are not JSON."
            )
            raise InputError("invalid_json", detail) from None
        # Checked before validation, which costs many times more.
        if isinstance(parsed, dict) and isinstance(subjects := parsed.get("subjects"), list):
            settings.check("max_subjects", len(subjects), "The number of subjects", "Split the call, or use a dataset.")
        return parsed


def measure_json(body: bytes) -> tuple[int, int]:
    """The depth and the number of values, without parsing. An empty list or object counts as two values."""
    if b"\\" in body:
        body = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    # Removing two adjacent quotes does not change whether any other byte is inside a string.
    marks = np.frombuffer(body.translate(None, _OTHER_BYTES).replace(b'""', b""), np.uint8)
    in_string, depth, deepest, values = False, 0, 0, 1
    for start in range(0, len(marks), _BLOCK_BYTES):
        part = marks[start : start + _BLOCK_BYTES]
        quoted = np.logical_xor.accumulate(part == ord('"')) ^ in_string
        outside, in_string = part[~quoted], bool(quoted[-1])
        steps = _DEPTH_CHANGE[outside]
        deepest = max(deepest, depth + int(steps.cumsum().max(initial=0)))
        depth, values = depth + int(steps.sum()), values + int(((steps > 0) | (outside == ord(","))).sum())
    return deepest, values
