"""Every failure as RFC 9457 problem+json."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from sqlalchemy import exc as sql
from starlette.exceptions import HTTPException

from riskcast import RiskcastError
from riskcast.schema import describe

MEDIA_TYPE = "application/problem+json"
log = logging.getLogger(__name__)


class NotFoundError(RiskcastError):
    pass


class ConflictError(RiskcastError):
    pass


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    code: str
    """Stable, for programs."""
    detail: str
    """The cause and the repair, for people."""


DOCUMENTED: dict[int | str, dict[str, Any]] = {
    status: {"description": description, "content": {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}}
    for status, description in (("4XX", "The request was refused"), ("5XX", "The service cannot answer now"))
}


def problem(status: int, code: str, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    detail = detail.encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, code=code, detail=detail)
    return Response(orjson.dumps(body.model_dump()), status, headers, MEDIA_TYPE)


async def _answer(request: Request, error: Exception) -> Response:
    match error:
        case NotFoundError():
            return problem(404, error.code, error.detail)
        case ConflictError():
            return problem(409, error.code, error.detail)
        case RiskcastError():
            return problem(413 if error.code == "too_large" else 422, error.code, error.detail)
        case RequestValidationError():
            problems = [each | {"loc": each["loc"][1:] or each["loc"]} for each in error.errors()]
            return problem(422, "invalid_request", describe(problems))
        case HTTPException():
            code = _HTTP_CODES.get(error.status_code, "bad_request")
            detail = str(error.detail)
            if error.status_code in (404, 405):
                detail = f"There is no route {request.method} {request.url.path[:200]}. See /docs for the routes."
            return problem(error.status_code, code, detail, error.headers)
        case sql.IntegrityError():
            return problem(409, "conflict", "Another request changed the same thing at the same moment. Try again.")
        case sql.OperationalError() | sql.InterfaceError() | sql.TimeoutError():
            log.warning("The database did not answer: %s", error)
            return problem(503, "database_unavailable", "The database did not answer. Try again.", {"Retry-After": "1"})
    return problem(500, "internal_error", "Riskcast has a fault. The service's log has the details.")


_HTTP_CODES = {404: "route_not_found", 405: "method_not_allowed", 413: "too_large"}


def handle_errors(app: FastAPI) -> None:
    database = (sql.IntegrityError, sql.OperationalError, sql.InterfaceError, sql.TimeoutError)
    for kind in (RiskcastError, RequestValidationError, HTTPException, *database, Exception):
        app.add_exception_handler(kind, _answer)
