"""A runner's name, its settings, and its connections to the database and the broker."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, Self, TypeVar

from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.broker import Broker, open_broker
from riskcast_service.database import open_sessions, set_transaction_timeouts
from riskcast_service.failures import DATABASE_ERRORS, diagnose, log_failure
from riskcast_service.settings import Settings

Result = TypeVar("Result")
_MIN_RETRY_SECONDS = 60


@dataclass(frozen=True)
class WorkerContext:
    name: str
    settings: Settings
    sessions: sessionmaker[Session]
    broker: Broker | None = None
    stopping: Callable[[], bool] = field(default=lambda: False)
    """Whether this runner has been told to stop."""

    @classmethod
    def open(cls, name: str, settings: Settings, stopping: Callable[[], bool]) -> Self:
        return cls(name, settings, open_sessions(settings), open_broker(settings), stopping)

    @property
    def lease(self) -> timedelta:
        return timedelta(seconds=self.settings.job_lease_seconds)

    @contextmanager
    def transaction(self, wait_seconds: float = 0) -> Iterator[Session]:
        with self.sessions.begin() as session:
            idle = self.settings.job_lease_seconds
            set_transaction_timeouts(session.connection(), idle_seconds=idle, wait_seconds=wait_seconds)
            yield session

    def with_retry(self, operation: Callable[..., Result], *arguments: Any, **options: Any) -> Result:
        """Calls `operation(session, ...)` in a transaction, and retries through a short failure to save the work."""
        deadline = time.monotonic() + max(_MIN_RETRY_SECONDS, self.settings.job_lease_seconds)
        while True:
            try:
                with self.transaction() as session:
                    return operation(session, *arguments, **options)
            except DATABASE_ERRORS as error:
                if diagnose(error) is None or time.monotonic() > deadline:
                    raise
                log_failure(error)
                time.sleep(1)

    def notify_workers(self) -> None:
        if self.broker:
            self.broker.notify_workers(self.sessions)
