"""Runs the API and, if there is no broker, the embedded job runner as a supervised child process."""

import gc
import ipaddress
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from multiprocessing import parent_process
from multiprocessing.process import BaseProcess
from typing import Any

import structlog
import uvicorn
from fastapi import FastAPI
from uvicorn.supervisors import Multiprocess

from riskcast import InputError
from riskcast.numerics.threads import budget_environment, cores, limit_threads
from riskcast.warming import warm
from riskcast_service.access import keys
from riskcast_service.app import create_app
from riskcast_service.database import command_session
from riskcast_service.logs import configure_logs
from riskcast_service.metrics import MULTIPROCESS_DIR
from riskcast_service.settings import KEEP_ALIVE_SECONDS, PREFIX, Settings, read_settings

# Referred to by name, because the service must not import the workers.
_RUNNER_MODULE = "riskcast_workers.embedded"
UVICORN_OPTIONS: dict[str, Any] = {
    "log_config": None,
    "access_log": False,
    "lifespan": "on",
    "ws": "none",
    "timeout_graceful_shutdown": 20,
    "timeout_keep_alive": KEEP_ALIVE_SECONDS,
}
_NO_KEY = (
    "With no API key, any program on this machine has full access, and so has anyone who can reach a proxy or a tunnel "
    "to this port. Run `riskcast keys create` before you put one in front of it."
)
_SWITCH_SECONDS = 0.0002
_OBJECTS_PER_COLLECTION = 20_000
log = structlog.get_logger()


def serve(
    settings: Settings,
    host: str,
    port: int,
    on_listening: Callable[[str], None],
    processes: int = 1,
    *,
    is_demo: bool = False,
) -> None:
    """Serve until interrupted. `on_listening` gets the URL once connections are being queued.

    A service with no key warns of that, except the demo, which cannot be given one.
    """
    # Uvicorn re-raises the signal after its own shutdown. Exiting through an exception lets our cleanup run too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    configure_logs(settings.log_level)
    threads, runner_threads = cores(processes), cores()
    limit_threads(threads)
    with command_session(settings) as session:
        has_key = settings.api_key is not None or bool(keys.list_all(session))
    with (
        listen(host, port, has_key=has_key) as listener,
        nullcontext() if settings.broker_url else _embedded_runner(settings, runner_threads),
    ):
        _drop_stalled_readers(listener, settings.max_stall_seconds)
        if not (has_key or is_demo):
            log.warning("no_api_key", detail=_NO_KEY)
        options: dict[str, Any] = UVICORN_OPTIONS | {"timeout_keep_alive": settings.keep_alive_seconds}
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        if processes == 1:
            server = uvicorn.Server(uvicorn.Config(_create_app_and_tune_process(settings), **options))
            on_listening(url)
            server.run([listener])
            return
        with tempfile.TemporaryDirectory(prefix="riskcast-metrics-") as folder:
            os.environ.update(settings.environment() | {MULTIPROCESS_DIR: folder})
            factory = f"{__name__}:{app_factory.__name__}"
            # A process that is busy with one large request is not hung.
            config = uvicorn.Config(factory, factory=True, workers=processes, timeout_worker_healthcheck=60, **options)
            supervisor = Multiprocess(config, [listener])
            on_listening(url)
            supervisor.run()


def app_factory() -> FastAPI:
    """What uvicorn calls in each of several API processes."""
    settings = read_settings()
    configure_logs(settings.log_level)
    if parent := parent_process():
        # If its parent were killed, this process would otherwise keep the port.
        threading.Thread(target=_exit_with, args=[parent], daemon=True).start()
    return _create_app_and_tune_process(settings)


def _exit_with(parent: BaseProcess) -> None:
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)


def _create_app_and_tune_process(settings: Settings) -> FastAPI:
    """The tuning affects the whole interpreter, so it belongs to the server and not to the app."""
    app = create_app(settings)
    warm("scoring")
    # A full collection would walk every imported module, with all requests waiting.
    gc.freeze()
    # The requests in flight alone would set off a collection every few hundred microseconds.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # A small request takes the GIL several times, and each time may wait this long for a busy thread.
    sys.setswitchinterval(_SWITCH_SECONDS)
    return app


def listen(host: str, port: int, *, has_key: bool) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not has_key and not ipaddress.ip_address(address[0]).is_loopback:
            detail = (
                f"On {host}, others could reach the service. Run `riskcast keys create`, set {PREFIX}API_KEY, "
                "or use --host 127.0.0.1."
            )
            raise InputError("key_required", detail)
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        detail = f"Cannot listen on {host}:{port} ({error}). Choose another --port or --host."
        raise InputError("cannot_listen", detail) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _drop_stalled_readers(listener: socket.socket, seconds: float) -> None:
    """A client that stopped reading would keep its answer in memory for ever. Connections inherit the option."""
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, math.ceil(1000 * seconds))


@contextmanager
def _embedded_runner(settings: Settings, threads: int) -> Iterator[None]:
    environment, stopping = os.environ | settings.environment() | budget_environment(threads), threading.Event()
    supervisor = threading.Thread(target=_supervise, args=(environment, stopping), daemon=True)
    supervisor.start()
    try:
        yield
    finally:
        stopping.set()
        supervisor.join()


def _supervise(environment: dict[str, str], stopping: threading.Event) -> None:
    # -P keeps the working folder off the child's import path.
    command = [sys.executable, "-P", "-m", _RUNNER_MODULE]
    while not stopping.is_set():
        # The child exits when its stdin closes, which happens even if this process is killed. Its own process group
        # shields it from Ctrl-C. It stays in our session, because Linux compares priorities only within one.
        with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, process_group=0) as child:
            while child.poll() is None and not stopping.wait(0.2):
                pass
            try:
                child.communicate(timeout=5)
            except subprocess.TimeoutExpired:
                child.kill()
        if not stopping.wait(1):
            log.warning("runner_restarted", status=child.returncode)
