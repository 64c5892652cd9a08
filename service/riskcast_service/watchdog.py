"""Makes calls to a frozen or unreachable PostgreSQL fail. Without this they would wait indefinitely."""

import math
import socket
import threading
import time
from contextlib import closing, suppress
from typing import Any
from weakref import WeakSet

import psycopg
from psycopg.errors import ConnectionTimeout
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
        self._timeout, self._last_answer = timeout, -math.inf
        self._connections: WeakSet[psycopg.Connection[Any]] = WeakSet()
        self._lock = threading.Lock()
        event.listen(engine, "do_connect", self._refuse_while_unresponsive)
        # Before SQLAlchemy's own first queries, which can hang too.
        event.listen(engine, "connect", self._track, insert=True)
        event.listen(engine, "after_cursor_execute", self._note_answer)
        event.listen(engine, "engine_disposed", lambda _: self._stopped.set())
        threading.Thread(target=self._watch, daemon=True).start()

    def _refuse_while_unresponsive(self, *_: object) -> None:
        if self._unresponsive:
            raise psycopg.OperationalError("the server does not answer")

    def _track(self, connection: psycopg.Connection[Any], _: object) -> None:
        with self._lock:
            self._connections.add(connection)

    def _note_answer(self, *_: object) -> None:
        self._last_answer = time.monotonic()

    def _watch(self) -> None:
        while not self._stopped.wait(_POLL_SECONDS):
            if self._unresponsive or (isinstance(self._engine.pool, QueuePool) and self._engine.pool.checkedout()):
                self._unresponsive = not self._responds()
            if self._unresponsive:
                self._close_connections()

    def _responds(self) -> bool:
        """A quick error counts as a response, since calls then fail quickly by themselves.

        It takes a query to tell, since a pooler such as PgBouncer accepts connections with no server behind it. That
        query also waits while the pooler has no server connection free, so an answer to any other counts as well.
        """
        started, gave_up = time.monotonic(), threading.Event()

        def give_up() -> None:
            gave_up.set()
            _shut_down(connection)

        try:
            with closing(psycopg.connect(**self._address, autocommit=True)) as connection:
                timer = threading.Timer(self._timeout, give_up)
                timer.start()
                try:
                    connection.execute("SELECT 1")
                finally:
                    timer.cancel()
        except psycopg.Error as error:
            timed_out = gave_up.is_set() or isinstance(error, ConnectionTimeout)
            return not timed_out or self._last_answer > started
        return True

    def _close_connections(self) -> None:
        with self._lock:
            connections = list(self._connections)
        for connection in connections:
            _shut_down(connection)


def _shut_down(connection: psycopg.Connection[Any]) -> None:
    """Wakes the thread that is waiting on the connection, with an error."""
    with suppress(psycopg.Error, OSError), socket.socket(fileno=socket.dup(connection.fileno())) as duplicate:
        duplicate.shutdown(socket.SHUT_RDWR)
