"""The outermost middleware: it gives each request an id, a log line and metrics, and turns errors into responses."""

import re
import time
from http import HTTPMethod

import structlog
from fastapi import Request, Response
from polars.exceptions import PanicException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from riskcast_service.errors import error_response
from riskcast_service.metrics import RequestMetrics
from riskcast_service.orm.base import new_id
from riskcast_service.overload.shedding import SheddingError

_VALID_ID = re.compile(rb"[\w.:=/+-]{1,100}")
_METHODS = frozenset(HTTPMethod.__members__)
# The status that nginx logs for it. Nothing is sent.
_CLIENT_GONE = 499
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
        except ClientDisconnect:
            status, state["shed"] = status or _CLIENT_GONE, "client_gone"
        except (Exception, PanicException) as error:
            # No name may outlive this block and refer to the error: the cycle would keep the request's body alive.
            response = await answer_error(Request(scope), error)
            if not status:
                await response(scope, receive, send_with_id)
        # Record the route's pattern and not the path, which holds the caller's own text.
        route, seconds = getattr(scope.get("route"), "path", "other"), time.perf_counter() - started
        method = scope["method"] if scope["method"] in _METHODS else "other"
        self._metrics.count(method, route, status, seconds)
        if status >= 400 and "shed" in state:
            self._metrics.count_shed(state["shed"])
            structlog.contextvars.bind_contextvars(shed=state["shed"])
        routine = status == 200 and not route.startswith("/v1")
        (log.debug if routine else log.info)(
            "request", method=method, route=route, status=status, ms=round(1000 * seconds, 1), actor=state["actor"]
        )
        return None


async def answer_error(request: Request, error: BaseException) -> Response:
    """The response to an error. If the request was shed, this notes why, for its log line and the metrics."""
    if isinstance(error, SheddingError):
        request.state.shed = error.reason
    return await error_response(request, error)
