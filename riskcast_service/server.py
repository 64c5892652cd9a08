"""Run the API, with the embedded job runner as a supervised child process."""

import ipaddress
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
from sqlalchemy.exc import DBAPIError

from riskcast import InputError
from riskcast_service.app import create_app
from riskcast_service.database import connect, migrate
from riskcast_service.settings import PREFIX, Settings

# Named and not imported: imports run from the workers to the service.
_RUNNER = "riskcast_workers.runner"
log = logging.getLogger(__name__)


def serve(settings: Settings, host: str, port: int, on_listening: Callable[[str], None]) -> None:
    """Serve until interrupted. `on_listening` gets the URL once connections are being queued."""
    # Uvicorn raises a stopping signal again after its own shutdown; this lets ours run as well.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
    with _listen(host, port, guarded=settings.api_key is not None) as listener:
        _prepare_database(settings)
        server = uvicorn.Server(uvicorn.Config(create_app(settings), log_level="warning", lifespan="off"))
        with embedded_runner(settings):
            on_listening(f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}")
            server.run([listener])


def _listen(host: str, port: int, *, guarded: bool) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not guarded and not ipaddress.ip_address(address[0]).is_loopback:
            detail = f"On {host}, others could reach the service. Set {PREFIX}API_KEY, or use --host 127.0.0.1."
            raise InputError("key_required", detail)
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        detail = f"Cannot listen on {host}:{port} ({error}). Choose another --port or --host."
        raise InputError("cannot_listen", detail) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _prepare_database(settings: Settings) -> None:
    engine = connect(settings.database_url)
    try:
        migrate(engine)
    except DBAPIError as error:
        detail = f"Cannot use the database {engine.url}: {error.orig}\nCheck {PREFIX}DATABASE_URL."
        raise InputError("database_unavailable", detail) from error
    finally:
        engine.dispose()


@contextmanager
def embedded_runner(settings: Settings) -> Iterator[None]:
    stopping = threading.Event()
    supervisor = threading.Thread(target=_supervise, args=(settings, stopping), daemon=True)
    supervisor.start()
    try:
        yield
    finally:
        stopping.set()
        supervisor.join()


def _supervise(settings: Settings, stopping: threading.Event) -> None:
    shared = {"DATABASE_URL": settings.database_url, "JOB_LEASE_SECONDS": str(settings.job_lease_seconds)}
    environment = os.environ | {PREFIX + name: value for name, value in shared.items()}
    # -P keeps the working folder off the child's import path.
    command = [sys.executable, "-P", "-m", _RUNNER]
    while not stopping.is_set():
        # The child ends when its input closes, which happens even if this process is killed.
        with subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, start_new_session=True) as child:
            while child.poll() is None and not stopping.wait(0.2):
                pass
            try:
                child.communicate(timeout=5)
            except subprocess.TimeoutExpired:
                child.kill()
        if not stopping.wait(1):
            log.warning("The job runner ended (status %s); starting another.", child.returncode)
