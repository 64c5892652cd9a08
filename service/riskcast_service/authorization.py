"""Checks an API request before its body is parsed: the key, its scope and rate, the query, and the content type."""

from collections.abc import Callable, Coroutine
from typing import Any, cast

from fastapi import APIRouter, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute

from riskcast import InputError
from riskcast.errors import quote
from riskcast_service.access.keys import Scope
from riskcast_service.bodies import BoundedRequest
from riskcast_service.errors import ERROR_RESPONSES, HttpError
from riskcast_service.process_pool.pool import FORWARDED, LARGE_BODY_BYTES

UPLOAD = "multipart/form-data"
KEY_SCHEME = "key"


def requires_scope(*scopes: Scope) -> dict[str, Any]:
    """A route's `openapi_extra`, which `AuthorizedRoute` enforces: any one of these scopes, or `admin`, is enough."""
    return {"security": [{KEY_SCHEME: [scope]} for scope in dict.fromkeys([*scopes, "admin"])]}


class AuthorizedRoute(APIRoute):
    def get_authorized_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """The handler for a request that has passed the checks."""
        handle = super().get_route_handler()

        async def read_and_handle(request: Request) -> Response:
            # FastAPI would report a refusal or a disconnection during the read as a body that it cannot parse.
            await request.body()
            return await handle(request)

        return handle if self._media_type in (None, UPLOAD) else read_and_handle

    @property
    def _media_type(self) -> str | None:
        return getattr(self.body_field and self.body_field.field_info, "media_type", None)

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = self.get_authorized_handler()
        scopes = [each[KEY_SCHEME][0] for each in (self.openapi_extra or {})["security"]]
        media_type = self._media_type
        limit = "max_upload_bytes" if media_type == UPLOAD else "max_json_bytes"
        known_parameters = _query_names(self.dependant)

        async def authorize(request: Request) -> Response:
            # The first value of each header, as `request.headers` gives, but much cheaper.
            state, headers = request.app.state, dict(reversed(request.scope["headers"]))
            if FORWARDED in request.scope:
                return await handle(BoundedRequest(request, state.settings, limit))
            authorization = headers.get(b"authorization", b"").decode("latin-1")
            caller = await state.authenticator.authenticate(authorization, allow_stale=self.path == "/metrics")
            request.scope["state"]["actor"] = caller.name
            state.rate_limiter.consume(caller.name)
            if caller.scopes.isdisjoint(scopes):
                raise HttpError(403, "forbidden", f"This route needs a key with the scope {' or '.join(scopes)}.")
            if request.scope["query_string"] and (unknown := sorted(request.query_params.keys() - known_parameters)):
                accepted = ", ".join(sorted(known_parameters)) or "none; send options in the body"
                raise InputError(
                    "invalid_request", f"Unknown query parameter {quote(unknown[0])}. This route takes {accepted}."
                )
            length, chunked = int(headers.get(b"content-length", 0)), b"transfer-encoding" in headers
            content_type = headers.get(b"content-type", b"").lower()
            if media_type and (length or chunked) and not content_type.startswith(media_type.encode()):
                raise HttpError(415, "unsupported_media_type", f"Send the body with `Content-Type: {media_type}`.")
            bounded = BoundedRequest(request, state.settings, limit)
            if media_type == UPLOAD:
                return cast(Response, await state.uploads.accept(bounded, handle))
            if chunked or length > LARGE_BODY_BYTES:
                with bounded.within(state.body_budget):
                    return await handle(bounded)
            return await handle(bounded)

        return authorize


def api_router(tag: str, route_class: type[AuthorizedRoute] = AuthorizedRoute) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], route_class=route_class, responses=ERROR_RESPONSES)


def _query_names(dependant: Dependant) -> set[str]:
    return {field.alias for field in dependant.query_params}.union(*map(_query_names, dependant.dependencies))
