"""What a request passes before its body is parsed: the key, its scope and rate, known options, and the body's kind."""

from collections.abc import Callable, Coroutine
from typing import Any, cast

from fastapi import APIRouter, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute

from riskcast import InputError
from riskcast.errors import quote
from riskcast_service.access.keys import Scope
from riskcast_service.bodies import BoundedRequest
from riskcast_service.errors import DOCUMENTED, RefusedError
from riskcast_service.helpers.pool import LARGE_BYTES, PASSED

UPLOAD = "multipart/form-data"
KEY_SCHEME = "key"


def needs(*scopes: Scope) -> dict[str, Any]:
    """A route's `openapi_extra`: any of these scopes, or `admin`, opens it. The gate enforces what is documented."""
    return {"security": [{KEY_SCHEME: [scope]} for scope in dict.fromkeys([*scopes, "admin"])]}


class GatedRoute(APIRoute):
    def get_open_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        """What takes a request that has passed."""
        return super().get_route_handler()

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = self.get_open_handler()
        scopes = [each[KEY_SCHEME][0] for each in (self.openapi_extra or {})["security"]]
        expected = getattr(self.body_field and self.body_field.field_info, "media_type", None)
        limit, declared = "max_upload_bytes" if expected == UPLOAD else "max_json_bytes", _query_names(self.dependant)

        async def gate(request: Request) -> Response:
            # The first of each name, as `request.headers` gives them, but at a fraction of the cost.
            state, headers = request.app.state, dict(reversed(request.scope["headers"]))
            if PASSED in request.scope:
                return await handle(BoundedRequest(request, state.settings, limit))
            authorization = headers.get(b"authorization", b"").decode("latin-1")
            caller = await state.keyring.identify(authorization, in_outage=self.path == "/metrics")
            request.scope["state"]["actor"] = caller.name
            state.rates.spend(caller.name)
            if caller.scopes.isdisjoint(scopes):
                raise RefusedError(403, "forbidden", f"This route needs a key with the scope {' or '.join(scopes)}.")
            if request.scope["query_string"] and (unknown := sorted(request.query_params.keys() - declared)):
                takes = ", ".join(sorted(declared)) or "none; send options in the body"
                raise InputError(
                    "invalid_request", f"Unknown query parameter {quote(unknown[0])}. This route takes {takes}."
                )
            has_body = int(headers.get(b"content-length", 0)) > 0 or b"transfer-encoding" in headers
            if expected and has_body and not headers.get(b"content-type", b"").lower().startswith(expected.encode()):
                raise RefusedError(415, "unsupported_media_type", f"Send the body with `Content-Type: {expected}`.")
            bounded = BoundedRequest(request, state.settings, limit)
            # A slow sender keeps its helper for long, so an upload that finds none free is read here.
            large = expected == UPLOAD and int(headers.get(b"content-length", 0)) > LARGE_BYTES
            if large and (helpers := getattr(state, "upload_helpers", None)) and helpers.has_room:
                return cast(Response, await helpers.answer(request, bounded.stream()))
            return await handle(bounded)

        return gate


def gated_router(tag: str, route_class: type[GatedRoute] = GatedRoute) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], route_class=route_class, responses=DOCUMENTED)


def _query_names(dependant: Dependant) -> set[str]:
    return {field.alias for field in dependant.query_params}.union(*map(_query_names, dependant.dependencies))
