"""A cache of loaded snapshots, so that scoring seldom waits for the database."""

import asyncio
import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Self

from fastapi import Depends, Request
from fastapi.concurrency import run_in_threadpool
from sqlalchemy import select
from sqlalchemy.orm import Session, sessionmaker

from riskcast.prediction.fitted_model import FittedModel
from riskcast.storage import unpack
from riskcast.validation.arrivals.alarms import AlarmThresholds
from riskcast_service.background_refresh import REFRESH_AFTER, BackgroundRefresher
from riskcast_service.errors import NotFoundError
from riskcast_service.models import store as models
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.promotion.schemas import PromotionRule
from riskcast_service.snapshots import store

# Another process's promotion, or change of recording, is seen within this time.
TTL_SECONDS = 0.5
_CACHE_SIZE = 64


@dataclass(frozen=True)
class LoadedSnapshot:
    id: str
    version: int
    model_id: int
    job_id: str
    model: FittedModel
    is_recorded: bool
    """Whether its model keeps decision records."""
    alarm_limits: AlarmThresholds
    """Its model's, by which a new value of a series is judged."""
    checked_at: float

    @classmethod
    def of(cls, owner: Model, snapshot: Snapshot, model: FittedModel, checked_at: float = 0) -> Self:
        is_recorded, limits = bool(owner.is_recording), PromotionRule.of(owner)
        return cls(snapshot.id, snapshot.version, owner.id, snapshot.job_id, model, is_recorded, limits, checked_at)


class SnapshotCache:
    """A snapshot's fit never changes, so only the look-up from a model and version to a snapshot expires."""

    def __init__(self, sessions: sessionmaker[Session]) -> None:
        self._sessions = sessions
        self._entries: dict[tuple[str, int | None], LoadedSnapshot] = {}
        self._load = lru_cache(_CACHE_SIZE)(self._read)
        self._fetching: dict[tuple[str, int | None], asyncio.Event] = {}
        self._refresher = BackgroundRefresher()

    async def get(self, name: str, version: int | None) -> LoadedSnapshot:
        """If several requests find an entry expired at once, one queries the database and the others wait for it."""
        if not (loaded := self.peek(name, version)) and (in_progress := self._fetching.get((name, version))):
            await in_progress.wait()
            loaded = self.peek(name, version)
        if loaded:
            if time.monotonic() - loaded.checked_at > REFRESH_AFTER * TTL_SECONDS:
                self._refresher.start(self.fetch, name, version)
            return loaded
        done = self._fetching[name, version] = asyncio.Event()
        try:
            return await run_in_threadpool(self.fetch, name, version)
        finally:
            self._fetching.pop((name, version), None)
            done.set()

    def peek(self, name: str, version: int | None) -> LoadedSnapshot | None:
        """Never blocks. A `version` of None asks for the live snapshot."""
        loaded = self._entries.get((name, version))
        return loaded if loaded and time.monotonic() - loaded.checked_at < TTL_SECONDS else None

    def fetch(self, name: str, version: int | None) -> LoadedSnapshot:
        # If `invalidate` runs meanwhile, this entry goes into the dict that it discarded.
        entries, started = self._entries, time.monotonic()
        with self._sessions() as session:
            snapshot = store.get(session, owner := models.get(session, name=name), version=version)
        if len(entries) >= _CACHE_SIZE:
            entries.clear()
        model = self._load(snapshot.id, snapshot.redacted_at)
        loaded = entries[name, version] = LoadedSnapshot.of(owner, snapshot, model, started)
        return loaded

    def invalidate(self) -> None:
        self._entries = {}

    def _read(self, snapshot_id: str, redacted_at: datetime | None) -> FittedModel:
        """`redacted_at` is only part of the cache's key."""
        with self._sessions() as session:
            content = session.scalar(select(Snapshot.content).filter_by(id=snapshot_id))
        if content is None:
            raise NotFoundError("snapshot_not_found", "The snapshot has just been deleted.")
        model = unpack(content)
        model.fitted.prepare()
        return model


def _invalidate_afterwards(request: Request) -> Iterator[None]:
    yield
    request.app.state.snapshots.invalidate()


# As a route's dependency this opens before the transaction, and so closes after its commit.
INVALIDATES_CACHE = Depends(_invalidate_afterwards, scope="function")
