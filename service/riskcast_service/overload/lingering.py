"""Lets a client finish sending a body that has already been refused, so that it reads the answer and not a reset.

Most clients read nothing until they have sent everything, and closing a socket with unread bytes resets it. Uvicorn
discards the rest of a body on a connection that it keeps, but closes at once if asked to, as urllib and nginx do.
"""

import asyncio
from contextlib import suppress

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_SILENCE_SECONDS = 5


class LingeringCloseMiddleware:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not _will_close(scope):
            return await self._app(scope, receive, send)
        unread, lingering = True, False

        async def receive_and_note() -> Message:
            nonlocal unread
            unread = (message := await receive()).get("more_body", False)
            return message

        async def send_all_but_the_end(message: Message) -> None:
            nonlocal lingering
            if unread and message["type"] == "http.response.body" and not message.get("more_body"):
                lingering, message = True, {**message, "more_body": True}
            await send(message)

        await self._app(scope, receive_and_note, send_all_but_the_end)
        if lingering:
            with suppress(TimeoutError):
                while unread:
                    await asyncio.wait_for(receive_and_note(), _SILENCE_SECONDS)
            await send({"type": "http.response.body"})
        return None


def _will_close(scope: Scope) -> bool:
    for name, value in scope["headers"]:
        if name == b"connection" and b"close" in value.lower():
            return True
    return bool(scope["http_version"] == "1.0")
