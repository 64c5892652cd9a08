"""Loaded snapshots, so that scoring seldom waits for the database."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from fastapi import Depends, Request
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import select
from sqlalchemy.orm import Session, sessionmaker

from riskcast.prediction.fitted_model import FittedModel
from riskcast.storage import unpack
from riskcast_service.errors import NotFoundError
from riskcast_service.models import store as models
from riskcast_service.orm import Snapshot
from riskcast_service.renewals import DUE, Renewals
from riskcast_service.snapshots import store

# Another process's promotion is seen within this time.
FRESH_SECONDS = 0.5
_SNAPSHOTS_KEPT = 64


@dataclass(frozen=True)
class Loaded:
    version: int
    model: FittedModel
    checked_at: float


class SnapshotCache:
    """A snapshot never changes, so only the answer to "which one?" can go stale."""

    def __init__(self, sessions: sessionmaker[Session]) -> None:
        self._sessions = sessions
        self._answers: dict[tuple[str, int | None], Loaded] = {}
        self._load = lru_cache(_SNAPSHOTS_KEPT)(self._read)
        self._fetching: dict[tuple[str, int | None], asyncio.Event] = {}
        self._renewals = Renewals()

    async def get(self, name: str, version: int | None) -> Loaded:
        """Of the requests that find an answer stale at the same moment, one asks the database for all."""
        if not (loaded := self.peek(name, version)) and (under_way := self._fetching.get((name, version))):
            await under_way.wait()
            loaded = self.peek(name, version)
        if loaded:
            if time.monotonic() - loaded.checked_at > DUE * FRESH_SECONDS:
                self._renewals.start(self.fetch, name, version)
            return loaded
        done = self._fetching[name, version] = asyncio.Event()
        try:
            return await run_in_threadpool(self.fetch, name, version)
        finally:
            self._fetching.pop((name, version), None)
            done.set()

    def peek(self, name: str, version: int | None) -> Loaded | None:
        """Never blocks. A `version` of None asks for the live snapshot."""
        loaded = self._answers.get((name, version))
        return loaded if loaded and time.monotonic() - loaded.checked_at < FRESH_SECONDS else None

    def fetch(self, name: str, version: int | None) -> Loaded:
        # If `forget` runs meanwhile, this answer goes into the table that it discarded.
        answers, started = self._answers, time.monotonic()
        with self._sessions() as session:
            snapshot = store.get(session, models.get(session, name=name), version=version)
        if len(answers) >= _SNAPSHOTS_KEPT:
            answers.clear()
        loaded = answers[name, version] = Loaded(snapshot.version, self._load(snapshot.id), started)
        return loaded

    def forget(self) -> None:
        self._answers = {}

    def _read(self, snapshot_id: str) -> FittedModel:
        with self._sessions() as session:
            content = session.scalar(select(Snapshot.content).filter_by(id=snapshot_id))
        if content is None:
            raise NotFoundError("snapshot_not_found", "The snapshot has just been deleted.")
        return unpack(content)


def _forget_afterwards(request: Request) -> Iterator[None]:
    yield
    request.app.state.snapshots.forget()


# As a route's dependency this opens before the transaction, and so closes after its commit.
REFRESHES_CACHE = Depends(_forget_afterwards, scope="function")
