"""Checks a console request: its login session, its rate limit, and for a form its CSRF token."""

import hmac
import re
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, cast
from urllib.parse import urlencode

import orjson
from fastapi import APIRouter, Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse
from fastapi.routing import APIRoute
from polars.exceptions import PanicException
from starlette.requests import ClientDisconnect

from riskcast_service.access.authentication import LOCAL_CALLER, Caller
from riskcast_service.access.keys import Scope
from riskcast_service.bodies import BoundedRequest
from riskcast_service.console import login_sessions
from riskcast_service.console.render import render_page
from riskcast_service.errors import HttpError
from riskcast_service.observability import answer_error
from riskcast_service.process_pool.pool import FORWARDED

COOKIE, SIGN_IN, UPLOAD = "riskcast_visit", "/console/sign-in", "/console/datasets"
# A browser sends the cookie of the longest path first. Starlette would keep the last, from outside the path prefix.
_TOKEN = re.compile(rf"(?:^|; *){COOKIE}=([\w-]{{43}})(?:;|$)", re.ASCII)
# The headers of an error that its page keeps.
_KEPT = ("retry-after", "connection")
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
        return login_sessions.form_token(self.token)

    @property
    def has_key(self) -> bool:
        return self.caller not in (None, LOCAL_CALLER)

    def can(self, scope: Scope) -> bool:
        return self.caller is not None and not self.caller.scopes.isdisjoint((scope, "admin"))


def requires_scope(*scopes: Scope) -> Any:
    """A route's dependency: any one of these scopes, or `admin`, is enough."""

    async def check(request: Request) -> None:
        if not any(map(request.state.viewer.can, scopes)):
            detail = f"This needs a key with the scope {' or '.join(scopes)}. Sign out, and sign in with one."
            raise HttpError(403, "forbidden", detail)

    return Depends(check)


class PageRoute(APIRoute):
    is_pooled = False

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle_page = super().get_route_handler()

        async def handle(request: Request) -> Response:
            if request.method == "GET":
                return await handle_page(request)
            async with request.form() as form:
                token = str(form.get("form_token")).encode(errors="replace")
                if not hmac.compare_digest(token, request.state.viewer.form_token.encode()):
                    raise _csrf_error()
                return await handle_page(request)

        async def authorize(request: Request) -> Response:
            found = _TOKEN.search("; ".join(request.headers.getlist("cookie")))
            cookie = found[1] if found else ""
            viewer = request.state.viewer = Viewer(cookie or login_sessions.new_token())
            try:
                response = await self._authorize(request, viewer, handle)
            except ClientDisconnect:
                raise
            except (Exception, PanicException) as error:
                problem = await answer_error(request, error)
                response = render_page(
                    request, "problem.html", problem.status_code, problem=orjson.loads(bytes(problem.body))
                )
                response.headers.update({name: problem.headers[name] for name in _KEPT if name in problem.headers})
            # A pool process may have set its own cookie, which matches the CSRF token in its forms.
            if viewer.token != cookie and "set-cookie" not in response.headers:
                secure = request.url.scheme == "https" or request.headers.get("origin", "").startswith("https:")
                path = request.app.state.settings.path_prefix or "/"
                response.set_cookie(COOKIE, viewer.token, path=path, httponly=True, samesite="lax", secure=secure)
            for name, value in _HEADERS.items():
                response.headers.setdefault(name, value)
            return response

        return authorize

    async def _authorize(
        self, request: Request, viewer: Viewer, handle: Callable[[Request], Coroutine[Any, Any, Response]]
    ) -> Response:
        state = request.app.state
        if await state.authenticator.requires_key():
            callers = await state.authenticator.callers_by_digest()
            viewer.caller = await run_in_threadpool(
                login_sessions.find_caller, state.scoring_sessions, viewer.token, callers
            )
        else:
            viewer.caller = LOCAL_CALLER
        if viewer.caller:
            request.state.actor = viewer.caller.name
            state.rate_limiter.consume(viewer.caller.name)
        elif self.path != SIGN_IN:
            target = f"{request.url.path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
            return redirect(f"{SIGN_IN}?{urlencode({'next': target})}")
        if request.method != "GET" and request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
            raise _csrf_error()
        if not viewer.caller:
            # Anyone may send this, so it takes nothing from the budgets.
            return await handle(BoundedRequest(request, state.settings, "max_sign_in_bytes"))
        uploading = (request.method, self.path) == ("POST", UPLOAD) and viewer.can("train")
        bounded = BoundedRequest(request, state.settings, "max_upload_bytes" if uploading else "max_json_bytes")
        # A pool process authorizes the request again, and checks its form.
        if FORWARDED in request.scope:
            return await handle(bounded)
        if uploading:
            return cast(Response, await state.uploads.accept(bounded, handle))
        with bounded.within(state.body_budget):
            if not self.is_pooled:
                return await handle(bounded)
            parts = [part async for part in bounded.stream()]
            return cast(Response, await state.process_pool.forward(bounded, parts))


class PooledPageRoute(PageRoute):
    """A page that reads a whole dataset, which in the API process would delay scores."""

    is_pooled = True


def page_router(route_class: type[PageRoute] = PageRoute) -> APIRouter:
    return APIRouter(route_class=route_class, include_in_schema=False)


def redirect(path: str) -> Response:
    return RedirectResponse(path, 303)


def _csrf_error() -> HttpError:
    detail = "The form is out of date, or came from another site. Allow cookies, load its page again, and resend it."
    return HttpError(403, "stale_form", detail)
