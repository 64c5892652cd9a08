"""A runner's name, settings and lines to the database and the broker."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self, TypeVar

from sqlalchemy import func, select
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.broker import Broker, open_broker
from riskcast_service.database import OUTAGES, open_sessions
from riskcast_service.logs import log_outage
from riskcast_service.settings import Settings

Result = TypeVar("Result")
_LEAST_PATIENCE_SECONDS = 60


@dataclass(frozen=True)
class Station:
    name: str
    settings: Settings
    sessions: sessionmaker[Session]
    broker: Broker | None = None

    @classmethod
    def open(cls, name: str, settings: Settings) -> Self:
        return cls(name, settings, open_sessions(settings), open_broker(settings))

    @property
    def lease(self) -> timedelta:
        return timedelta(seconds=self.settings.job_lease_seconds)

    @contextmanager
    def transaction(self) -> Iterator[Session]:
        """PostgreSQL ends it if this process freezes, since its locks would keep the job from everyone else."""
        with self.sessions.begin() as session:
            if session.get_bind().dialect.name == "postgresql":
                limit = f"{self.settings.job_lease_seconds:.0f}s"
                session.execute(select(func.set_config("idle_in_transaction_session_timeout", limit, True)))
            yield session

    def patiently(self, write: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """`write(session, ...)` in a transaction. It is tried again through a short outage, to save the work done."""
        deadline = time.monotonic() + max(_LEAST_PATIENCE_SECONDS, self.settings.job_lease_seconds)
        while True:
            try:
                with self.transaction() as session:
                    return write(session, *arguments, **options)
            except OUTAGES as error:
                if time.monotonic() > deadline:
                    raise
                log_outage(error)
                time.sleep(1)

    def announce(self) -> None:
        if self.broker:
            self.broker.top_up(self.sessions)
