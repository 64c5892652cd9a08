"""Routes score requests directly, since FastAPI's routing and exit stacks cost as much as a small score does."""

import re

from fastapi import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from riskcast_service.scoring.dispatch import ScoringRoute
from riskcast_service.scoring.routes import router


class FastScoreMiddleware:
    """The innermost middleware. It calls the route's own handler, authorization included."""

    def __init__(self, app: ASGIApp) -> None:
        (route,) = (each for each in router.routes if isinstance(each, ScoringRoute) and each.name == "score")
        self._app, self._route, self._handle = app, route, route.get_route_handler()
        self._path = re.compile(route.path.replace("{name}", "(?P<name>[^/]+)"))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if (
            scope.get("method") == "POST"
            and not scope.get("root_path")
            and (match := self._path.fullmatch(scope["path"]))
        ):
            scope["route"], scope["path_params"] = self._route, match.groupdict()
            response = await self._handle(Request(scope, receive))
            await response(scope, receive, send)
        else:
            await self._app(scope, receive, send)
