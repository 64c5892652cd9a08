"""Serves everything under `RISKCAST_PATH_PREFIX`, for a proxy that shares its host with other services.

Routes and templates know nothing of it. It is taken off a request's path, if the proxy has left it there, and is put on
the paths in a response: `Location`, a page's links, and each field that is a `PublicPath`.
"""

import re
from contextvars import ContextVar
from typing import Annotated

from pydantic import PlainSerializer
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_PREFIX = ContextVar("path_prefix", default="")
# Templates escape the quotation marks in users' text, so that cannot match.
_LINK = re.compile(r'\s(?:href|src|action|formaction|data-source)="(?=/(?!/))')
_ORIGIN = re.compile(r"^https?://[^/]*")
# FastAPI writes these two itself, from ASGI's `root_path`.
_DOCUMENTS = ("/docs", "/openapi.json")


def _public_path(path: str) -> str:
    return _PREFIX.get() + path


PublicPath = Annotated[str, PlainSerializer(_public_path)]
"""One of the service's paths. It is stored without the prefix, and has it in an answer."""


def prefix_links(html: str, prefix: str) -> str:
    return _LINK.sub(lambda found: found[0] + prefix, html) if prefix else html


class PathPrefixMiddleware:
    def __init__(self, app: ASGIApp, prefix: str) -> None:
        self._app, self._prefix = app, prefix

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        prefix, path = self._prefix, scope["path"]
        if f"{path}/".startswith(f"{prefix}/"):
            path = path.removeprefix(prefix) or "/"
        scope.update({"root_path": prefix, "path": prefix + path} if path in _DOCUMENTS else {"path": path})
        # Each request runs in a context of its own.
        _PREFIX.set(prefix)

        async def send_with_prefix(message: Message) -> None:
            # The service redirects only to itself. The router does so with a host, which a proxy may have rewritten.
            if 201 <= message.get("status", 0) < 400 and "location" in (headers := MutableHeaders(scope=message)):
                headers["location"] = prefix + _ORIGIN.sub("", headers["location"])
            await send(message)

        return await self._app(scope, receive, send_with_prefix)
