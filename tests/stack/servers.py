"""PostgreSQL, Redis and Riskcast processes that a test starts for itself, on spare loopback ports."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from redis import Redis, RedisError

from tests.api import COMMAND, until


def spare_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def family(pid):
    return [process := psutil.Process(pid), *process.children(recursive=True)]


def kill_family(pid):
    with suppress(psutil.NoSuchProcess):
        for process in family(pid):
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def frozen(pid):
    psutil.Process(pid).suspend()
    processes = family(pid)
    try:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.suspend()
        yield
    finally:
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@contextmanager
def running(command, environment=None, **options):
    with subprocess.Popen(command, env=os.environ | (environment or {}), **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_family(process.pid)


def riskcast(*arguments, **environment):
    return running([*COMMAND, *arguments], environment)


class Postgres:
    def __init__(self, folder, user, password):
        self.port, self._data = spare_port(), folder / "data"
        self.url = f"postgresql://{user}:{password}@127.0.0.1:{self.port}/{user}"
        installed = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self.programs, self._folder = Path(installed).resolve().parent, folder
        # The server refuses to run as root.
        self._owner = "nobody" if os.geteuid() == 0 else None
        if self._owner:
            shutil.chown(folder, self._owner)
        (folder / "password").write_text(password)
        login = "--username", user, "--auth", "scram-sha-256", "--pwfile", folder / "password"
        self._run("initdb", "--no-sync", "--encoding", "UTF8", "--pgdata", self._data, *login)
        self.start()
        subprocess.run(
            [self.programs / "createdb", "--maintenance-db", f"{self.url.rpartition('/')[0]}/postgres", user],
            check=True,
        )

    @property
    def pid(self):
        return int((self._data / "postmaster.pid").read_text().split()[0])

    def start(self):
        options = f"-p {self.port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        self._run("pg_ctl", "start", "--pgdata", self._data, "--log", self._folder / "log", "--options", options)

    def crash(self):
        self._run("pg_ctl", "stop", "--pgdata", self._data, "--mode", "immediate")

    def _run(self, program, *arguments):
        command = [self.programs / program, *arguments]
        subprocess.run(command, user=self._owner, cwd=self._folder, stdout=subprocess.DEVNULL, check=True)


@contextmanager
def postgres(user="riskcast", password="tested"):
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder), user, password)
        try:
            yield server
        finally:
            with suppress(subprocess.CalledProcessError):
                server.crash()


@contextmanager
def redis(port, command=("redis-server", "--save", ""), password=None):
    def answers():
        with suppress(RedisError):
            return client.ping()

    with (
        running([*command, "--bind", "127.0.0.1", "--port", str(port)], stdout=subprocess.DEVNULL),
        Redis("127.0.0.1", port, password=password) as client,
    ):
        until(answers)
        yield client
