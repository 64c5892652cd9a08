"""A load generator for a server on this machine. It writes ready-made bytes, so it costs far less than any server."""

import selectors
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import cycle

import numpy as np

from riskcast.numerics.arrays import Floats

_PATIENCE_SECONDS = 60


def post(path: str, body: bytes, key: str = "", kind: str = "application/json") -> bytes:
    headers = f"host: 127.0.0.1\r\ncontent-type: {kind}\r\ncontent-length: {len(body)}\r\n"
    if key:
        headers += f"authorization: Bearer {key}\r\n"
    return f"POST {path} HTTP/1.1\r\n{headers}\r\n".encode() + body


class Line:
    """A connection with one request under way at most."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), _PATIENCE_SECONDS)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.due, self._head, self._lacking = 0.0, b"", None

    def read(self) -> bool:
        """Takes in what has arrived, and says whether the answer is whole. Any but a success ends the run."""
        if not (part := self.socket.recv(2**16)):
            raise SystemExit("The server closed a connection.")
        if self._lacking is None:
            head, gap, part = (self._head + part).partition(b"\r\n\r\n")
            self._head = b"" if gap else head
            if not gap:
                return False
            if not head.startswith(b"HTTP/1.1 20"):
                raise SystemExit(f"The server answered {head[:40]!r}: {part[:300]!r}")
            self._lacking = int(head.partition(b"content-length: ")[2].partition(b"\r")[0])
        self._lacking = self._lacking - len(part) or None
        return self._lacking is None

    def ask(self, request: bytes) -> None:
        self.socket.sendall(request)
        while not self.read():
            pass


def throughput(port: int, requests: Sequence[bytes], connections: int, seconds: float) -> float:
    """Answers a second, when each connection asks again as soon as it is answered."""
    upcoming, answered, waiting = cycle(requests), 0, connections
    with _lines(port, connections) as (lines, selector):
        started = time.perf_counter()
        for line in lines:
            line.socket.sendall(next(upcoming))
        while waiting:
            for line in _answered(selector, _PATIENCE_SECONDS):
                answered += 1
                if time.perf_counter() < started + seconds:
                    line.socket.sendall(next(upcoming))
                else:
                    waiting -= 1
            _check_patience(started + seconds)
        return answered / (time.perf_counter() - started)


def latencies(port: int, requests: Sequence[bytes], per_second: float, seconds: float) -> Floats:
    """Requests fall due at a steady rate. One that finds no free connection has its wait counted too."""
    upcoming, count, sent, found, starved = cycle(requests), round(per_second * seconds), 0, [], False
    with _lines(port, 32) as (free, selector):
        started = time.perf_counter()
        while len(found) < count:
            due = started + sent / per_second
            if sent < count and free and (now := time.perf_counter()) >= due:
                line, sent = free.pop(), sent + 1
                line.due, starved = due if starved else now, starved and now >= due + 1 / per_second
                line.socket.sendall(next(upcoming))
                continue
            starved = starved or not free
            for line in _answered(selector, due - time.perf_counter() if sent < count and free else 1):
                found.append(time.perf_counter() - line.due)
                free.append(line)
            _check_patience(started + seconds)
    return np.array(found)


@contextmanager
def _lines(port: int, count: int) -> Iterator[tuple[list[Line], selectors.BaseSelector]]:
    with ExitStack() as stack:
        selector, lines = stack.enter_context(selectors.DefaultSelector()), [Line(port) for _ in range(count)]
        for line in lines:
            selector.register(stack.enter_context(line.socket), selectors.EVENT_READ, line)
        yield lines, selector


def _answered(selector: selectors.BaseSelector, seconds: float) -> list[Line]:
    return [key.data for key, _ in selector.select(seconds) if key.data.read()]


def _check_patience(end: float) -> None:
    if time.perf_counter() > end + _PATIENCE_SECONDS:
        raise SystemExit("The server stopped answering.")
