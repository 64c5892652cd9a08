"""Run the API, and with no broker the embedded job runner as a supervised child process."""

import gc
import ipaddress
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import structlog
import uvicorn
from fastapi import FastAPI
from starlette.middleware import Middleware
from uvicorn.supervisors import Multiprocess

from riskcast import InputError
from riskcast.numerics.threads import budget_environment, cores, limit_threads
from riskcast.warming import warm
from riskcast_service.access import keys
from riskcast_service.app import app_from_environment, create_app
from riskcast_service.database import prepared
from riskcast_service.helpers.pool import Helpers
from riskcast_service.logs import configure_logs
from riskcast_service.metrics import SHARED_FOLDER
from riskcast_service.scoring.express import Express
from riskcast_service.settings import PREFIX, Settings

# Named and not imported: imports run from the workers to the service.
_RUNNER = "riskcast_workers.embedded"
_UVICORN: dict[str, Any] = {
    "log_config": None,
    "access_log": False,
    "lifespan": "off",
    "ws": "none",
    "timeout_graceful_shutdown": 20,
    # Longer than a proxy keeps an idle connection, or it would send requests down ones that are closing.
    "timeout_keep_alive": 75,
}
_SWITCH_SECONDS = 0.0002
_OBJECTS_PER_COLLECTION = 20_000
log = structlog.get_logger()


def serve(settings: Settings, host: str, port: int, on_listening: Callable[[str], None], processes: int = 1) -> None:
    """Serve until interrupted. `on_listening` gets the URL once connections are being queued."""
    # Uvicorn raises a stopping signal again after its own shutdown; this lets ours run as well.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    configure_logs(settings.log_level)
    threads, runner_threads = cores(processes), cores()
    limit_threads(threads)
    with prepared(settings) as session:
        guarded = settings.api_key is not None or bool(keys.every(session))
    with (
        _listen(host, port, guarded=guarded) as listener,
        nullcontext() if settings.broker_url else _embedded(settings, runner_threads),
    ):
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        if processes == 1:
            server = uvicorn.Server(uvicorn.Config(_readied(create_app(settings)), **_UVICORN))
            on_listening(url)
            server.run([listener])
            return
        with tempfile.TemporaryDirectory(prefix="riskcast-metrics-") as folder:
            os.environ.update(settings.environment() | {SHARED_FOLDER: folder})
            factory = f"{__name__}:{one_of_several.__name__}"
            # A process that is busy with one large request is not hung.
            config = uvicorn.Config(factory, factory=True, workers=processes, timeout_worker_healthcheck=60, **_UVICORN)
            supervisor = Multiprocess(config, [listener])
            on_listening(url)
            supervisor.run()


def one_of_several() -> FastAPI:
    return _readied(app_from_environment())


def _readied(app: FastAPI) -> FastAPI:
    """For a process that does nothing else than serve this app."""
    app.state.helpers, app.state.upload_helpers = Helpers(app.state.settings), Helpers(app.state.settings)
    app.user_middleware.append(Middleware(Express))
    warm("scoring")
    # A full collection would walk every imported module, with all requests waiting.
    gc.freeze()
    # The requests in flight alone would set off a collection every few hundred microseconds.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # A small request needs the interpreter several times, and each time waits this long for a busy thread.
    sys.setswitchinterval(_SWITCH_SECONDS)
    return app


def _listen(host: str, port: int, *, guarded: bool) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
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


@contextmanager
def _embedded(settings: Settings, threads: int) -> Iterator[None]:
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
    command = [sys.executable, "-P", "-m", _RUNNER]
    while not stopping.is_set():
        # The child ends when its input closes, which happens even if this process is killed. Its own group
        # spares it Ctrl-C; in a session of its own, Linux would not weigh its priority against ours.
        with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, process_group=0) as child:
            while child.poll() is None and not stopping.wait(0.2):
                pass
            try:
                child.communicate(timeout=5)
            except subprocess.TimeoutExpired:
                child.kill()
        if not stopping.wait(1):
            log.warning("runner_restarted", status=child.returncode)
