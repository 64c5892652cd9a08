"""Turns every error into an RFC 9457 problem+json response."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
import structlog
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from sqlalchemy import exc as sql
from starlette.exceptions import HTTPException

from riskcast import RiskcastError
from riskcast.spec.schema import describe
from riskcast_service.failures import diagnose, log_failure

MEDIA_TYPE = "application/problem+json"
log = structlog.get_logger()


class NotFoundError(RiskcastError):
    pass


class ConflictError(RiskcastError):
    pass


class HttpError(RiskcastError):
    """An error with its own HTTP status and headers."""

    def __init__(self, status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(code, detail)
        self.status, self.headers = status, headers


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    code: str
    """Stable, for programs."""
    detail: str
    """The cause and the repair, for people."""


ERROR_RESPONSES: dict[int | str, dict[str, Any]] = {
    status: {"description": description, "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}}
    for status, description in (("4XX", "The request was refused"), ("5XX", "The service cannot answer now"))
}


def problem_response(status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    detail = detail.encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, code=code, detail=detail)
    return Response(orjson.dumps(body.model_dump()), status, headers, MEDIA_TYPE)


async def error_response(request: Request, error: BaseException) -> Response:
    match error:
        case NotFoundError():
            return problem_response(404, error.code, error.detail)
        case ConflictError():
            return problem_response(409, error.code, error.detail)
        case HttpError():
            return problem_response(error.status, error.code, error.detail, error.headers)
        case RiskcastError():
            return problem_response(413 if error.code == "too_large" else 422, error.code, error.detail)
        case RequestValidationError():
            problems = [each | {"loc": each["loc"][1:] or each["loc"]} for each in error.errors()]
            return problem_response(422, "invalid_request", describe(problems))
        case HTTPException(__cause__=RiskcastError() | OSError() | MemoryError() as cause):
            # FastAPI wraps whatever is raised while it reads a body.
            return await error_response(request, cause)
        case HTTPException():
            code = _HTTP_CODES.get(error.status_code, "bad_request")
            detail = str(error.detail)
            if error.status_code in (404, 405):
                detail = f"There is no route {request.method} {request.url.path[:200]}. See /docs for the routes."
            return problem_response(error.status_code, code, detail, error.headers)
        case sql.IntegrityError():
            return problem_response(
                409, "conflict", "Another request changed the same thing at the same moment. Try again."
            )
        case MemoryError():
            log.error("out_of_memory")
            return problem_response(
                503, "out_of_memory", "The service ran out of memory. Send less at once, or give it more."
            )
    log_failure(error)
    if failure := diagnose(error):
        headers = {"Retry-After": "1"} if failure.temporary else None
        return problem_response(failure.status, failure.code, failure.detail, headers)
    return problem_response(500, "internal_error", "Riskcast has a fault. The service's log has the details.")


_HTTP_CODES = {404: "route_not_found", 405: "method_not_allowed"}


def register_error_handlers(app: FastAPI) -> None:
    """Replaces FastAPI's own handlers. All other errors propagate to `ObservabilityMiddleware`."""
    for kind in (RequestValidationError, HTTPException):
        app.add_exception_handler(kind, error_response)
