"""What every request for a page passes: who sent it, their rate, and for a form that it came from our own page."""

import hmac
import re
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlencode

import orjson
from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from polars.exceptions import PanicException

from riskcast_service.access.keyring import LOCAL, Caller
from riskcast_service.access.keys import Scope
from riskcast_service.bodies import BoundedRequest
from riskcast_service.console import visits
from riskcast_service.console.render import page
from riskcast_service.errors import RefusedError, answer_error
from riskcast_service.helpers.pool import LARGE_BYTES, Helpers

COOKIE, SIGN_IN, UPLOAD = "riskcast_visit", "/console/sign-in", "/console/datasets"
_TOKEN = re.compile(r"[\w-]{43}", re.ASCII)
_HEADERS = {
    # Plotly styles its charts inline.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; form-action 'self'; "
        "frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


@dataclass
class Viewer:
    token: str
    """The browser's cookie. Signing in or out changes it."""
    caller: Caller | None = None

    @property
    def form_token(self) -> str:
        return visits.form_token(self.token)

    @property
    def has_key(self) -> bool:
        return self.caller not in (None, LOCAL)

    def can(self, scope: Scope) -> bool:
        return self.caller is not None and not self.caller.scopes.isdisjoint((scope, "admin"))


def needs(*scopes: Scope) -> Any:
    """A route's dependency: any of these scopes, or `admin`, opens it."""

    async def check(request: Request) -> None:
        if not any(map(request.state.viewer.can, scopes)):
            detail = f"This needs a key with the scope {' or '.join(scopes)}. Sign out, and sign in with one."
            raise RefusedError(403, "forbidden", detail)

    return Depends(check)


class PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def gate(request: Request) -> Response:
            sent = request.cookies.get(COOKIE, "")
            viewer = request.state.viewer = Viewer(sent if _TOKEN.fullmatch(sent) else visits.new_token())
            try:
                response = await self._admit(request, viewer, handle)
            except (Exception, PanicException) as error:
                problem = await answer_error(request, error)
                response = page(request, "problem.html", problem.status_code, problem=orjson.loads(bytes(problem.body)))
            # A helper's answer may bring its own cookie, which its forms go with.
            if viewer.token != sent and "set-cookie" not in response.headers:
                secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
                response.set_cookie(COOKIE, viewer.token, httponly=True, samesite="lax", secure=secure)
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)
            return response

        return gate

    def helpers_for(self, request: Request) -> Helpers | None:
        """A large upload is read in a helper process if one is free, as the API's are."""
        helpers: Helpers | None = getattr(request.app.state, "upload_helpers", None)
        large = self.path == UPLOAD and int(request.headers.get("content-length", 0)) > LARGE_BYTES
        return helpers if large and helpers and helpers.has_room else None

    async def _admit(
        self, request: Request, viewer: Viewer, handle: Callable[[Request], Coroutine[Any, Any, Response]]
    ) -> Response:
        state = request.app.state
        if await state.keyring.guarded():
            holders = await state.keyring.holders()
            viewer.caller = await run_in_threadpool(visits.visitor, state.lookups, viewer.token, holders)
        else:
            viewer.caller = LOCAL
        if viewer.caller:
            request.state.actor = viewer.caller.name
            state.rates.spend(viewer.caller.name)
        elif self.path != SIGN_IN:
            wanted = f"{request.url.path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
            return go(f"{SIGN_IN}?{urlencode({'next': wanted})}")
        uploading = self.path == UPLOAD and viewer.can("train")
        bounded = BoundedRequest(request, state.settings, "max_upload_bytes" if uploading else "max_json_bytes")
        if helpers := self.helpers_for(request):
            # The helper admits it again, form and all.
            return await helpers.answer(request, bounded.stream())
        if request.method == "GET":
            return await handle(request)

        if request.headers.get("sec-fetch-site", "same-origin") not in ("same-origin", "none"):
            raise _forged()
        async with bounded.form() as form:
            if not hmac.compare_digest(
                str(form.get("form_token")).encode(errors="replace"), viewer.form_token.encode()
            ):
                raise _forged()
            return await handle(bounded)


class LargePageRoute(PageRoute):
    """It reads a whole dataset, which in the API's own process would hold up scores."""

    def helpers_for(self, request: Request) -> Helpers | None:
        return getattr(request.app.state, "helpers", None)


def page_router(route_class: type[PageRoute] = PageRoute) -> APIRouter:
    return APIRouter(route_class=route_class, include_in_schema=False)


def go(path: str) -> Response:
    return RedirectResponse(path, 303)


def _forged() -> RefusedError:
    detail = "The form is out of date, or came from another site. Allow cookies, load its page again, and resend it."
    return RefusedError(403, "stale_form", detail)
