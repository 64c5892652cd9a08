from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send


class DownloadResponse(StreamingResponse):
    """Each download holds a part of its file in memory, so past `max_downloads` it is refused."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with scope["app"].state.downloads.take_one():
            await super().__call__(scope, receive, send)
