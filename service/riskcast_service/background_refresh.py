"""Refreshes cached values shortly before they expire, so that under steady traffic no request waits for SQL."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import suppress

# A value that is in use is refreshed after this share of its time to live.
REFRESH_AFTER = 0.7


class BackgroundRefresher:
    def __init__(self) -> None:
        self._in_progress: set[Hashable] = set()

    def start(self, read: Callable[..., object], *arguments: Hashable) -> None:
        """Calls `read` in a thread, unless that is in progress. If it fails, the next request after expiry retries."""

        def refresh() -> None:
            with suppress(Exception):
                read(*arguments)
            self._in_progress.discard(arguments)

        if arguments not in self._in_progress:
            self._in_progress.add(arguments)
            asyncio.get_running_loop().run_in_executor(None, refresh)
