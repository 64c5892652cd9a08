"""The keys, as an API process remembers them."""

import asyncio
import math
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from fastapi.concurrency import run_in_threadpool
from pydantic import SecretStr
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.access import keys
from riskcast_service.database import OUTAGES
from riskcast_service.errors import RefusedError
from riskcast_service.renewals import DUE, Renewals

# A key that is made or revoked is seen within this time.
FRESH_SECONDS = 0.5


@dataclass(frozen=True)
class Caller:
    name: str
    """As the logs give it."""
    scopes: frozenset[str] = frozenset({"admin"})


LOCAL = Caller("local")
"""Whoever calls a service that has no key."""


class Keyring:
    def __init__(self, sessions: sessionmaker[Session], setting: SecretStr | None) -> None:
        self._sessions, self._reading = sessions, asyncio.Lock()
        self._from_setting = (
            {keys.digest(setting.get_secret_value().strip().encode()): Caller("environment key")} if setting else {}
        )
        self._stored: dict[str, Caller] = {}
        self._read_at, self._renewals, self._storing = -math.inf, Renewals(), threading.Lock()
        # Once true it stays so, even if the database is emptied under a running service.
        self.known_to_be_guarded = setting is not None
        with suppress(*OUTAGES):
            self._read()
        self._read_at = -math.inf

    async def guarded(self) -> bool:
        """Whether there is, or ever was, a key."""
        if not self.known_to_be_guarded:
            await self._refresh()
        return self.known_to_be_guarded

    async def holders(self) -> dict[str, Caller]:
        """By the digests of the keys that are valid."""
        await self._refresh()
        return self._stored | self._from_setting

    async def identify(self, authorization: str, *, in_outage: bool = False) -> Caller:
        """With `in_outage`, the keys last read serve while the database is down."""
        scheme, _, key = authorization.partition(" ")
        # Timing a look-up by digest tells nothing about a key.
        digest = keys.digest(key.strip().encode("latin-1")) if scheme.lower() == "bearer" else ""
        if digest and digest not in self._from_setting:
            if (age := time.monotonic() - self._read_at) > FRESH_SECONDS:
                with suppress(*OUTAGES if in_outage and self._stored else ()):
                    await self._refresh()
            elif age > DUE * FRESH_SECONDS:
                self._renewals.start(self._read)
        if caller := self._from_setting.get(digest) or self._stored.get(digest):
            return caller
        if not await self.guarded():
            return LOCAL
        detail = "Send a key that has not been revoked, in the header `Authorization: Bearer ...`."
        raise RefusedError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})

    async def _refresh(self) -> None:
        needed = time.monotonic() - FRESH_SECONDS
        if self._read_at < needed:
            async with self._reading:
                if self._read_at < needed:
                    await run_in_threadpool(self._read)

    def _read(self) -> None:
        started = time.monotonic()
        with self._sessions() as session:
            stored = keys.every(session)
        valid = (key for key in stored if key.revoked_at is None)
        with self._storing:
            # A slow renewal must not bring back a key that a later read found revoked.
            if started >= self._read_at:
                self._stored = {key.digest: Caller(f"key {key.name}", frozenset(key.scopes)) for key in valid}
                self.known_to_be_guarded, self._read_at = self.known_to_be_guarded or bool(stored), started
