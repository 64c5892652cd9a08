"""The Redis broker, which only wakes workers. A message says that there is work, and the jobs table says what.

A broker cannot be trusted with the jobs themselves. Kombu's SQLite and filesystem transports lose a running task when
its worker is killed, and on Redis a task that outlives the visibility timeout starts twice. Here a lost message is sent
again, and a duplicate finds nothing to claim (see `jobs.leases`).
"""

import ssl
import threading
from contextlib import suppress
from typing import Any

import structlog
from celery import Celery
from kombu.exceptions import KombuError
from redis import ConnectionPool, Redis, RedisError, exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError
from riskcast_service.addresses import TRANSPORT_OPTIONS, broker_options
from riskcast_service.failures import DATABASE_ERRORS
from riskcast_service.jobs import leases, splits
from riskcast_service.settings import PREFIX, Settings

WORK_TASK = "riskcast.work"
_PROBE_SECONDS, _SEND_SECONDS = 0.5, 5
# kombu changes these in one transaction, which a cluster refuses because they lie in different slots.
_KOMBU_KEYS = ("unacked", "unacked_index")
_CLUSTER_ERRORS = (exceptions.ClusterCrossSlotError, exceptions.ClusterDownError, exceptions.AskError)
log = structlog.get_logger()


class Broker:
    def __init__(self, url: str, queue: str) -> None:
        self._queue, self._send_lock = queue, threading.Lock()
        self._last_fault: str | None = None
        options = broker_options(url)
        self._redis = Redis(
            connection_pool=ConnectionPool(**(_timeouts(_PROBE_SECONDS) | options), retry=Retry(NoBackoff(), 0))
        )
        self.celery = Celery("riskcast", set_as_current=False)
        self.celery.conf.update(
            **_kombu_settings(options), task_default_queue=queue, task_ignore_result=True, task_publish_retry=False
        )

    def is_available(self) -> bool:
        return self.fault() is None

    def fault(self) -> InputError | None:
        """Why Redis cannot be used now, which is logged when it changes. `broker_unavailable` may pass by itself."""
        try:
            self._redis.exists(*_KOMBU_KEYS)
            # A Redis that is full or is a replica still answers a read.
            self._redis.set(f"{self._queue}.probe", 1, ex=10)
            fault = None
        except RedisError as error:
            fault = _explain(error)
            if fault.detail != self._last_fault:
                log.warning(fault.code, detail=fault.detail)
        self._last_fault = fault.detail if fault else None
        return fault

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


def _timeouts(seconds: float) -> dict[str, Any]:
    return {"socket_timeout": seconds, "socket_connect_timeout": seconds}


def _kombu_settings(options: dict[str, Any]) -> dict[str, Any]:
    host = f"[{options['host']}]" if ":" in options["host"] else options["host"]
    # `broker_use_ssl` turns on TLS.
    url = f"redis://{host}:{options['port']}/{options['db']}"
    transport = {name: value for name, value in options.items() if name in TRANSPORT_OPTIONS}
    return {
        "broker_read_url": url,
        "broker_write_url": url,
        "broker_user": options.get("username"),
        "broker_password": options.get("password"),
        "broker_use_ssl": {name: value for name, value in options.items() if name.startswith("ssl_")},
        "broker_transport_options": _timeouts(_SEND_SECONDS) | transport | {"max_retries": 0},
    }


def _explain(error: RedisError) -> InputError:
    setting, cause = f"{PREFIX}BROKER_URL", error.__cause__ or error.__context__
    if isinstance(error, _CLUSTER_ERRORS) or "cluster mode" in str(error):
        repair = f"Redis is in cluster mode, which Celery cannot use. Point {setting} at a standalone Redis."
    elif isinstance(cause, ssl.SSLCertVerificationError):
        repair = (
            f"Redis's certificate is not trusted: {cause.verify_message.rstrip('.')}. In {setting}, use the host name "
            "that is in the certificate, and name a private authority with `?ssl_ca_certs=/path/ca.pem`."
        )
    elif isinstance(cause, FileNotFoundError):
        repair = f"A certificate or key that {setting} names does not exist. Check the paths in its `ssl_` options."
    elif isinstance(error, exceptions.AuthenticationError | exceptions.NoPermissionError) or "DB index" in str(error):
        repair = (
            f"Redis refused the login: {str(error).rstrip('.')}. Check the user, password and database in {setting}."
        )
    else:
        detail = (
            f"Cannot use Redis: {str(error).rstrip('.')}. Check that it is running and takes writes, and {setting}."
        )
        return InputError("broker_unavailable", detail)
    return InputError("broker_misconfigured", repair)


def open_broker(settings: Settings) -> Broker | None:
    return Broker(settings.broker_url.get_secret_value(), settings.queue) if settings.broker_url else None
