"""Without a key, only programs on this machine may call. A web page could otherwise reach us through its browser."""

import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from riskcast_service.access.keyring import Keyring
from riskcast_service.errors import RefusedError

_LOOPBACK = re.compile(r"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_REPAIR = "With no API key, the service answers only to localhost. Use that name, or run `riskcast keys create`."


class LocalUnlessGuarded:
    def __init__(self, app: ASGIApp, keyring: Keyring) -> None:
        self._app, self._keyring = app, keyring

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        unsure = scope["type"] == "http" and not self._keyring.known_to_be_guarded
        if unsure and (header := _foreign(Headers(scope=scope))) and not await self._keyring.guarded():
            raise RefusedError(403, f"foreign_{header.lower()}", f"The `{header}` header names another site. {_REPAIR}")
        await self._app(scope, receive, send)


def _foreign(headers: Headers) -> str | None:
    if not _LOOPBACK.fullmatch(host := headers.get("host", "localhost")):
        return "Host"
    return "Origin" if headers.get("origin") not in (None, f"http://{host}") else None
