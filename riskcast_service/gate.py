"""What every /v1 request passes before its body is parsed: the key, known options, size and strict JSON."""

import codecs
from collections.abc import Callable, Coroutine
from secrets import compare_digest
from typing import Any

import orjson
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from polars.exceptions import PanicException
from starlette.types import Message, Receive

from riskcast.errors import quote
from riskcast_service.errors import DOCUMENTED, problem
from riskcast_service.settings import Settings

UPLOAD = "multipart/form-data"


class _NotJsonError(HTTPException):
    """FastAPI lets only its own exception type out of body parsing."""


class _JsonRequest(Request):
    async def json(self) -> Any:
        # Unlike the standard parser, orjson refuses NaN, 1e999 and lone surrogates.
        try:
            return orjson.loads((await self.body()).removeprefix(codecs.BOM_UTF8))
        except orjson.JSONDecodeError as error:
            detail = (
                f"The body is not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}. "
                "Send UTF-8, with null for a missing number; NaN and Infinity are not JSON."
            )
            raise _NotJsonError(422, detail) from None


class GatedRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        expected = getattr(self.body_field and self.body_field.field_info, "media_type", None)
        declared = _query_names(self.dependant)

        async def gate(request: Request) -> Response:
            settings: Settings = request.app.state.settings
            if not _authorised(request, settings):
                detail = "Send the service's key in the header `Authorization: Bearer ...`."
                return problem(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})
            if request.scope["query_string"] and (unknown := sorted(request.query_params.keys() - declared)):
                takes = ", ".join(sorted(declared)) or "none; send options in the body"
                return problem(
                    422, "invalid_request", f"Unknown query parameter {quote(unknown[0])}. This route takes {takes}."
                )
            length = int(request.headers.get("content-length", 0))
            has_body = length > 0 or "transfer-encoding" in request.headers
            if expected and has_body and not request.headers.get("content-type", "").lower().startswith(expected):
                return problem(415, "unsupported_media_type", f"Send the body with `Content-Type: {expected}`.")
            limit = settings.max_upload_bytes if expected == UPLOAD else settings.max_json_bytes
            _check_size(length, limit)
            try:
                return await handle(_JsonRequest(request.scope, _limited(request.receive, limit)))
            except _NotJsonError as error:
                return problem(422, "invalid_json", error.detail)
            except PanicException as panic:
                # Not an Exception, so it would pass every handler.
                raise RuntimeError("polars failed") from panic

        return gate


def gated_router(tag: str) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], route_class=GatedRoute, responses=DOCUMENTED)


def _query_names(dependant: Dependant) -> set[str]:
    return {field.alias for field in dependant.query_params}.union(*map(_query_names, dependant.dependencies))


def _authorised(request: Request, settings: Settings) -> bool:
    if settings.api_key is None:
        return True
    scheme, _, key = request.headers.get("authorization", "").partition(" ")
    wanted = settings.api_key.get_secret_value().encode()
    return scheme.lower() == "bearer" and compare_digest(key.strip().encode("latin-1"), wanted)


def _limited(receive: Receive, limit: int) -> Receive:
    """A chunked body declares no length, so its bytes are counted as they come."""
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        _check_size(received, limit)
        return message

    return counting


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise HTTPException(413, f"The body is over the limit of {limit:,} bytes. Send it in smaller parts.")
