"""A short way through FastAPI for scores. Its routing and its exit stacks cost as much as a small score does."""

import re

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from riskcast_service.scoring.dispatch import QuestionRoute
from riskcast_service.scoring.routes import router


class Express:
    """The innermost middleware. It calls the route's own handler, gate and all."""

    def __init__(self, app: ASGIApp) -> None:
        (route,) = (each for each in router.routes if isinstance(each, QuestionRoute) and each.name == "score")
        self._app, self._route, self._handle = app, route, route.get_route_handler()
        self._path = re.compile(route.path.replace("{name}", "(?P<name>[^/]+)"))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (
            scope.get("method") == "POST"
            and not scope.get("root_path")
            and (found := self._path.fullmatch(scope["path"]))
        ):
            scope["route"], scope["path_params"] = self._route, found.groupdict()
            response = await self._handle(Request(scope, receive))
            await response(scope, receive, send)
        else:
            await self._app(scope, receive, send)
