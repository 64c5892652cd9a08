"""The outermost middleware: it gives each request an id, a log line and metrics, and turns errors into responses."""

import re
import time
from http import HTTPMethod

import structlog
from fastapi import Request
from polars.exceptions import PanicException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from riskcast_service.errors import HttpError, error_response
from riskcast_service.metrics import RequestMetrics
from riskcast_service.orm.base import new_id

_VALID_ID = re.compile(rb"[\w.:=/+-]{1,100}")
_METHODS = frozenset(HTTPMethod.__members__)
log = structlog.get_logger()


class ObservabilityMiddleware:
    def __init__(self, app: ASGIApp, metrics: RequestMetrics) -> None:
        self._app, self._metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status, state = time.perf_counter(), 0, scope.setdefault("state", {})
        supplied_id = dict(reversed(scope["headers"])).get(b"x-request-id", b"")
        request_id = supplied_id.decode() if _VALID_ID.fullmatch(supplied_id) else new_id()
        state.update(request_id=request_id, actor=None)
        # Each request runs in a context of its own.
        structlog.contextvars.bind_contextvars(request_id=request_id)

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", request_id.encode())]
            await send(message)

        try:
            await self._app(scope, receive, send_with_id)
        except (Exception, PanicException) as error:
            cause = _client_disconnected() if isinstance(error, ClientDisconnect) else error
            response = await error_response(Request(scope), cause)
            if not status:
                await response(scope, receive, send_with_id)
        # Record the route's pattern and not the path, which holds the caller's own text.
        route, seconds = getattr(scope.get("route"), "path", "other"), time.perf_counter() - started
        method = scope["method"] if scope["method"] in _METHODS else "other"
        self._metrics.count(method, route, status, seconds)
        routine = status == 200 and not route.startswith("/v1")
        (log.debug if routine else log.info)(
            "request", method=method, route=route, status=status, ms=round(1000 * seconds, 1), actor=state["actor"]
        )
        return None


def _client_disconnected() -> HttpError:
    return HttpError(400, "bad_request", "The connection closed before the body was whole.")
