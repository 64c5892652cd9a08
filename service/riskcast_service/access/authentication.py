"""Identifies callers by API key, from a short-lived cache of the keys."""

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
from riskcast_service.background_refresh import REFRESH_AFTER, BackgroundRefresher
from riskcast_service.errors import HttpError
from riskcast_service.failures import DATABASE_ERRORS

# A key that is created or revoked takes effect within this time.
TTL_SECONDS = 0.5


@dataclass(frozen=True)
class Caller:
    name: str
    """The actor's name in the logs."""
    scopes: frozenset[str] = frozenset({"admin"})


LOCAL_CALLER = Caller("local")
"""Any caller of a service that has no key."""


class Authenticator:
    def __init__(self, sessions: sessionmaker[Session], environment_key: SecretStr | None) -> None:
        self._sessions, self._refresh_lock = sessions, asyncio.Lock()
        self._from_environment = (
            {keys.digest(environment_key.get_secret_value().strip().encode()): Caller("environment key")}
            if environment_key
            else {}
        )
        self._stored: dict[str, Caller] = {}
        self._loaded_at, self._refresher, self._update_lock = -math.inf, BackgroundRefresher(), threading.Lock()
        # Once true it stays so, even if the database is emptied under a running service.
        self.has_seen_key = environment_key is not None
        with suppress(*DATABASE_ERRORS):
            self._load()
        self._loaded_at = -math.inf

    async def requires_key(self) -> bool:
        """Whether a key exists or ever existed."""
        if not self.has_seen_key:
            await self._refresh()
        return self.has_seen_key

    async def callers_by_digest(self) -> dict[str, Caller]:
        """The caller for each valid key, by the key's digest."""
        await self._refresh()
        return self._stored | self._from_environment

    async def authenticate(self, authorization: str, *, allow_stale: bool = False) -> Caller:
        """With `allow_stale`, the cached keys are used while the database is down."""
        scheme, _, key = authorization.partition(" ")
        # The look-up is by digest, so its timing reveals nothing about a key.
        digest = keys.digest(key.strip().encode("latin-1")) if scheme.lower() == "bearer" else ""
        if digest and digest not in self._from_environment:
            if (age := time.monotonic() - self._loaded_at) > TTL_SECONDS:
                with suppress(*DATABASE_ERRORS if allow_stale and self._stored else ()):
                    await self._refresh()
            elif age > REFRESH_AFTER * TTL_SECONDS:
                self._refresher.start(self._load)
        if caller := self._from_environment.get(digest) or self._stored.get(digest):
            return caller
        if not await self.requires_key():
            return LOCAL_CALLER
        detail = "Send a key that has not been revoked, in the header `Authorization: Bearer ...`."
        raise HttpError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})

    async def _refresh(self) -> None:
        oldest_usable = time.monotonic() - TTL_SECONDS
        if self._loaded_at < oldest_usable:
            async with self._refresh_lock:
                if self._loaded_at < oldest_usable:
                    await run_in_threadpool(self._load)

    def _load(self) -> None:
        started = time.monotonic()
        with self._sessions() as session:
            stored = keys.list_all(session)
        valid = (key for key in stored if key.revoked_at is None)
        with self._update_lock:
            # A slow refresh must not bring back a key that a later read found revoked.
            if started >= self._loaded_at:
                self._stored = {key.digest: Caller(f"key {key.name}", frozenset(key.scopes)) for key in valid}
                self.has_seen_key, self._loaded_at = self.has_seen_key or bool(stored), started
