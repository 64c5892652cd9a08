"""Redis only wakes workers. A message says "there is work", and the jobs table says what.

So a message that is lost is simply sent again, and one that comes twice finds nothing to do.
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

from riskcast_service.database import OUTAGES
from riskcast_service.jobs import leases, splits
from riskcast_service.settings import Settings

WORK = "riskcast.work"
_PROBE_SECONDS, _SEND_SECONDS = 0.5, 5
log = structlog.get_logger()


class Broker:
    def __init__(self, url: str, queue: str) -> None:
        self._queue, self._sending = queue, threading.Lock()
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

    def answers(self) -> bool:
        """A write, since a Redis that is full or a replica still answers a ping."""
        try:
            return bool(self._redis.set(f"{self._queue}.probe", 1, ex=10))
        except RedisError:
            return False

    def top_up(self, sessions: sessionmaker[Session]) -> None:
        """Keep a message waiting for each piece of work that is."""
        with self._sending:
            with sessions() as session:
                wanted = leases.queued(session) + splits.hands_wanted(session)
            try:
                for _ in range(wanted and wanted - self._redis.llen(self._queue)):
                    self.celery.send_task(WORK)
            except (RedisError, KombuError, OSError) as error:
                log.warning("broker_unavailable", cause=type(error).__name__)

    def top_up_soon(self, sessions: sessionmaker[Session]) -> None:
        """No answer waits for the broker. If this fails, the workers' own upkeep makes it good."""

        def send() -> None:
            with suppress(*OUTAGES):
                self.top_up(sessions)

        threading.Thread(target=send, daemon=True).start()


def open_broker(settings: Settings) -> Broker | None:
    return Broker(settings.broker_url.get_secret_value(), settings.queue) if settings.broker_url else None
