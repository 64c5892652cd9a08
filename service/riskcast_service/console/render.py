"""Renders the console's templates."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, Self, TypeVar

from fastapi import Request, Response
from fastapi.responses import HTMLResponse
from jinja2 import PackageLoader

from riskcast import RiskcastError
from riskcast.errors import counted
from riskcast.figures.pages import environment
from riskcast_service.orm.base import now
from riskcast_service.path_prefix import prefix_links

Value = TypeVar("Value")


def render_page(request: Request, template: str, status: int = 200, /, **context: Any) -> Response:
    html = _TEMPLATES.get_template(template).render(viewer=request.state.viewer, path=request.url.path, **context)
    html = prefix_links(html, request.app.state.settings.path_prefix)
    return HTMLResponse(html.encode(errors="replace"), status)


@dataclass(frozen=True)
class Result(Generic[Value]):
    """A value or an error, so that one part of a page can fail while the rest is shown."""

    value: Value | None = None
    error: RiskcastError | None = None

    @classmethod
    def of(cls, work: Callable[[], Value]) -> Self:
        try:
            return cls(work())
        except RiskcastError as error:
            return cls(error=error)


def age(time: datetime) -> str:
    minutes = int((now() - time).total_seconds() // 60)
    for unit, size in (("day", 1440), ("hour", 60), ("minute", 1)):
        if minutes >= size:
            return f"{counted(minutes // size, unit)} ago"
    return "just now"


_TEMPLATES = environment(PackageLoader(__package__))
_TEMPLATES.filters |= {"age": age}
