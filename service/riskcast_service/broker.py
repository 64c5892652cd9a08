"""The Redis broker, which only wakes workers. A message says that there is work, and the jobs table says what.

A broker cannot be trusted with the jobs themselves. Kombu's SQLite and filesystem transports lose a running task when
its worker is killed, and on Redis a task that outlives the visibility timeout starts twice. Here a lost message is sent
again, and a duplicate finds nothing to claim (see `jobs.leases`).
"""

import threading
from contextlib import suppress

import structlog
from celery import Celery
from kombu.exceptions import KombuError
from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.failures import DATABASE_ERRORS
from riskcast_service.jobs import leases, splits
from riskcast_service.settings import Settings

WORK_TASK = "riskcast.work"
_PROBE_SECONDS, _SEND_SECONDS = 0.5, 5
log = structlog.get_logger()


class Broker:
    def __init__(self, url: str, queue: str) -> None:
        self._queue, self._send_lock = queue, threading.Lock()
        self._redis = Redis.from_url(
            url, socket_timeout=_PROBE_SECONDS, socket_connect_timeout=_PROBE_SECONDS, retry=Retry(NoBackoff(), 0)
        )
        self.celery = Celery("riskcast", set_as_current=False)
        self.celery.conf.update(
            broker_read_url=url,
            broker_write_url=url,
            broker_transport_options={
                "socket_timeout": _SEND_SECONDS,
                "socket_connect_timeout": _SEND_SECONDS,
                "max_retries": 0,
            },
            task_default_queue=queue,
            task_ignore_result=True,
            task_publish_retry=False,
        )

    def is_available(self) -> bool:
        """Tries a write, since a Redis that is full or is a replica still answers a ping."""
        try:
            return bool(self._redis.set(f"{self._queue}.probe", 1, ex=10))
        except RedisError:
            return False

    def notify_workers(self, sessions: sessionmaker[Session]) -> None:
        """Sends messages until there is one for each queued job and unclaimed part."""
        with self._send_lock:
            with sessions() as session:
                pending = leases.count_queued(session) + splits.count_unclaimed_parts(session)
            try:
                for _ in range(pending and pending - self._redis.llen(self._queue)):
                    self.celery.send_task(WORK_TASK)
            except (RedisError, KombuError, OSError) as error:
                log.warning("broker_unavailable", cause=type(error).__name__)

    def notify_workers_in_background(self, sessions: sessionmaker[Session]) -> None:
        """No response waits for the broker. If this fails, the workers' maintenance sends the messages."""

        def send() -> None:
            with suppress(*DATABASE_ERRORS):
                self.notify_workers(sessions)

        threading.Thread(target=send, daemon=True).start()


def open_broker(settings: Settings) -> Broker | None:
    return Broker(settings.broker_url.get_secret_value(), settings.queue) if settings.broker_url else None
