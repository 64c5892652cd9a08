"""Reading again what is about to go stale, so that under steady traffic no request waits for the database."""

import asyncio
from collections.abc import Callable, Hashable
from contextlib import suppress

# The share of its life after which something that is in use is renewed.
DUE = 0.7


class Renewals:
    def __init__(self) -> None:
        self._under_way: set[Hashable] = set()

    def start(self, read: Callable[..., object], *arguments: Hashable) -> None:
        """In a thread, unless it is under way. If it fails, the first request to find it stale meets the error."""

        def renew() -> None:
            with suppress(Exception):
                read(*arguments)
            self._under_way.discard(arguments)

        if arguments not in self._under_way:
            self._under_way.add(arguments)
            asyncio.get_running_loop().run_in_executor(None, renew)
