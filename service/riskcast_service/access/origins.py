"""Without a key, only local programs may call: not a web page through a browser, and not others through a proxy."""

import re

from starlette.types import ASGIApp, Receive, Scope, Send

from riskcast_service.access.authentication import Authenticator
from riskcast_service.errors import HttpError

_LOOPBACK = re.compile(rb"(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?", re.IGNORECASE)
_PROXY_HEADERS = frozenset(
    b"forwarded via x-real-ip x-forwarded-for x-forwarded-host x-forwarded-proto x-forwarded-prefix".split()
)
_ADVICE = "With no API key, the service answers only to localhost. Use that name, or run `riskcast keys create`."


class LocalOnlyMiddleware:
    def __init__(self, app: ASGIApp, authenticator: Authenticator) -> None:
        self._app, self._authenticator = app, authenticator

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        may_be_open = scope["type"] == "http" and not self._authenticator.has_seen_key
        if may_be_open and (refusal := _refusal(scope)) and not await self._authenticator.requires_key():
            raise HttpError(403, *refusal)
        await self._app(scope, receive, send)


def _refusal(scope: Scope) -> tuple[str, str] | None:
    """The code and the detail, unless the request looks local."""
    headers = dict(reversed(scope["headers"]))
    if not _LOOPBACK.fullmatch(host := headers.get(b"host", b"localhost")):
        return "foreign_host", f"The `Host` header names another site. {_ADVICE}"
    if headers.get(b"origin") not in (None, b"http://" + host):
        return "foreign_origin", f"The `Origin` header names another site. {_ADVICE}"
    if not _PROXY_HEADERS.isdisjoint(headers):
        sign = f"it has the header `{min(_PROXY_HEADERS & headers.keys()).decode()}`"
    # Before 1.29.7, this is the only trace of a default nginx. A client of HTTP/1.0 has no need to say `close`.
    elif scope["http_version"] == "1.0" and headers.get(b"connection", b"").lower() == b"close":
        sign = "it is in HTTP/1.0 with `Connection: close`, as nginx's are"
    else:
        return None
    return "forwarded_without_key", (
        f"This request seems to have come through a proxy, since {sign}. With no API key, the service would be open "
        "to all who can reach the proxy. Run `riskcast keys create`."
    )
