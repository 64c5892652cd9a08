"""Makes calls to a frozen or unreachable PostgreSQL fail. Without this they would wait indefinitely."""

import os
import socket
import threading
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import psycopg
from sqlalchemy import Engine, QueuePool, event

_POLL_SECONDS = 1.0


class Watchdog:
    """Runs until the engine is disposed of."""

    def __init__(self, engine: Engine, timeout: int) -> None:
        self._engine, self._unresponsive, self._stopped = engine, False, threading.Event()
        self._address: dict[str, Any] = {
            **engine.dialect.create_connect_args(engine.url)[1],
            "connect_timeout": timeout,
        }
        self._connections: WeakSet[psycopg.Connection[Any]] = WeakSet()
        self._lock = threading.Lock()
        event.listen(engine, "do_connect", self._refuse_while_unresponsive)
        event.listen(engine, "connect", self._track)
        event.listen(engine, "engine_disposed", lambda _: self._stopped.set())
        threading.Thread(target=self._watch, daemon=True).start()

    def _refuse_while_unresponsive(self, *_: object) -> None:
        if self._unresponsive:
            raise psycopg.OperationalError("the server does not answer")

    def _track(self, connection: psycopg.Connection[Any], _: object) -> None:
        with self._lock:
            self._connections.add(connection)

    def _watch(self) -> None:
        while not self._stopped.wait(_POLL_SECONDS):
            if self._unresponsive or (isinstance(self._engine.pool, QueuePool) and self._engine.pool.checkedout()):
                self._unresponsive = not self._responds()
            if self._unresponsive:
                self._close_connections()

    def _responds(self) -> bool:
        """A refused connection counts as a response, since calls then fail quickly by themselves."""
        try:
            psycopg.connect(**self._address).close()
        except psycopg.Error as error:
            return not isinstance(error, psycopg.errors.ConnectionTimeout)
        return True

    def _close_connections(self) -> None:
        with self._lock:
            connections = list(self._connections)
        for connection in connections:
            with suppress(psycopg.Error, OSError), socket.socket(fileno=os.dup(connection.fileno())) as duplicate:
                duplicate.shutdown(socket.SHUT_RDWR)
