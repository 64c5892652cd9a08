"""Without a key, only local programs may call. Otherwise a web page could reach the service through a browser."""

import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from riskcast_service.access.authentication import Authenticator
from riskcast_service.errors import HttpError

_LOOPBACK = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_ADVICE = "With no API key, the service answers only to localhost. Use that name, or run `riskcast keys create`."


class LocalOnlyMiddleware:
    def __init__(self, app: ASGIApp, authenticator: Authenticator) -> None:
        self._app, self._authenticator = app, authenticator

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        may_be_open = scope["type"] == "http" and not self._authenticator.has_seen_key
        if (
            may_be_open
            and (header := _foreign_header(Headers(scope=scope)))
            and not await self._authenticator.requires_key()
        ):
            raise HttpError(403, f"foreign_{header.lower()}", f"The `{header}` header names another site. {_ADVICE}")
        await self._app(scope, receive, send)


def _foreign_header(headers: Headers) -> str | None:
    if not _LOOPBACK.fullmatch(host := headers.get("host", "localhost")):
        return "Host"
    return "Origin" if headers.get("origin") not in (None, f"http://{host}") else None
