"""A database that is frozen or cut off refuses nothing: calls to it just wait. This makes them fail."""

import os
import socket
import threading
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import psycopg
from sqlalchemy import Engine, QueuePool, event

_SECONDS_BETWEEN_LOOKS = 1.0


class Watchdog:
    """Runs until the engine is disposed of."""

    def __init__(self, engine: Engine, timeout: int) -> None:
        self._engine, self._silent, self._stopped = engine, False, threading.Event()
        self._address: dict[str, Any] = {
            **engine.dialect.create_connect_args(engine.url)[1],
            "connect_timeout": timeout,
        }
        self._connections: WeakSet[psycopg.Connection[Any]] = WeakSet()
        self._changing = threading.Lock()
        event.listen(engine, "do_connect", self._refuse_while_silent)
        event.listen(engine, "connect", self._remember)
        event.listen(engine, "engine_disposed", lambda _: self._stopped.set())
        threading.Thread(target=self._watch, daemon=True).start()

    def _refuse_while_silent(self, *_: object) -> None:
        if self._silent:
            raise psycopg.OperationalError("the server does not answer")

    def _remember(self, connection: psycopg.Connection[Any], _: object) -> None:
        with self._changing:
            self._connections.add(connection)

    def _watch(self) -> None:
        while not self._stopped.wait(_SECONDS_BETWEEN_LOOKS):
            if self._silent or (isinstance(self._engine.pool, QueuePool) and self._engine.pool.checkedout()):
                self._silent = not self._answers()
            if self._silent:
                self._cut()

    def _answers(self) -> bool:
        """A refusal is an answer too, and needs no help to be quick."""
        try:
            psycopg.connect(**self._address).close()
        except psycopg.Error as error:
            return not isinstance(error, psycopg.errors.ConnectionTimeout)
        return True

    def _cut(self) -> None:
        with self._changing:
            connections = list(self._connections)
        for connection in connections:
            with suppress(psycopg.Error, OSError), socket.socket(fileno=os.dup(connection.fileno())) as line:
                line.shutdown(socket.SHUT_RDWR)
