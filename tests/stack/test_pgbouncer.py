"""PostgreSQL behind PgBouncer in transaction mode, where each transaction may get another session."""

import os
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import text

from riskcast_service.database import command_session, migrate_database
from riskcast_service.settings import Settings
from tests import api
from tests.api import assert_problem, until
from tests.books import refused
from tests.stack import servers

PROGRAM = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
POOL_SIZE = 3
pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("pgbouncer"),
    pytest.mark.skipif(not (PROGRAM or os.environ.get("RISKCAST_TEST_PROXIES")), reason="install pgbouncer"),
]


@pytest.fixture(scope="module")
def postgres():
    with servers.postgres() as server:
        yield server


@contextmanager
def pgbouncer(postgres):
    """Yields the URL of the same database, through the pooler."""
    assert PROGRAM, "RISKCAST_TEST_PROXIES is set, so install pgbouncer"
    port, folder = servers.spare_port(), Path(postgres._folder)
    (folder / "users").write_text('"riskcast" "tested"\n')
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={postgres.port}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = scram-sha-256\nauth_file = {folder / 'users'}\n"
        f"pool_mode = transaction\ndefault_pool_size = {POOL_SIZE}\n"
        # So that a client's next transaction does get another session.
        "server_round_robin = 1\n"
    )

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    # It refuses to run as root.
    user = "nobody" if os.geteuid() == 0 else None
    with servers.running([PROGRAM, folder / "pgbouncer.ini"], user=user, stderr=subprocess.DEVNULL):
        until(listens)
        yield postgres.url.replace(f":{postgres.port}/", f":{port}/")


@pytest.fixture(scope="module")
def pooled(postgres):
    with pgbouncer(postgres) as url:
        yield url


def test_the_workflow_runs_and_leaves_nothing_in_a_session(pooled):
    with ThreadPoolExecutor(POOL_SIZE) as pool:
        list(pool.map(migrate_database, [Settings(database_url=pooled)] * POOL_SIZE))
    with api.in_thread(pooled, migrated=False) as client:
        client.upload()
        assert client.refit()["state"] == "succeeded"
        assert client.score().is_success
        # psycopg would prepare a statement at its sixth use.
        assert {client.get("/v1/jobs").status_code for _ in range(20)} == {200}
    left = """
        SELECT pg_backend_pid(), (SELECT count(*) FROM pg_prepared_statements) + (SELECT count(*) FROM pg_cursors)
            + (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')
            + (SELECT count(*) FROM pg_settings WHERE source = 'session' AND name LIKE '%timeout')
    """
    with psycopg.connect(pooled, autocommit=True, prepare_threshold=None) as connection:
        sessions = dict(connection.execute(left).fetchone() for _ in range(2 * POOL_SIZE))
    assert len(sessions) > 1
    assert set(sessions.values()) == {0}


def test_a_server_that_freezes_behind_the_pooler_gives_503_but_a_full_pool_breaks_no_work(postgres, pooled):
    settings = Settings(database_url=pooled, database_timeout_seconds=2)
    with command_session(settings) as session, psycopg.connect(pooled) as first, psycopg.connect(pooled) as second:
        for _ in range(36):
            session.execute(text("SELECT 1"))
            first.execute("SELECT 1", prepare=False)
            second.execute("SELECT 1", prepare=False)
            time.sleep(0.1)
    with api.in_thread(pooled, migrated=False, database_timeout_seconds=2) as client:
        with servers.frozen(postgres.pid):
            assert_problem(client.get("/v1/jobs"), 503, "database_unavailable")
        until(lambda: client.get("/v1/jobs").is_success)


def test_start_up_options_and_a_sql_ascii_database_are_refused_with_their_repair(postgres, pooled):
    with refused("database_unavailable", "ALTER ROLE"):
        migrate_database(Settings(database_url=f"{pooled}?options=-csearch_path%3Dother"))
    with psycopg.connect(postgres.url, autocommit=True) as connection:
        connection.execute("CREATE DATABASE old ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0")
    for url in (postgres.url, pooled):
        with refused("database_unsupported", "SQL_ASCII", "createdb --encoding UTF8"):
            migrate_database(Settings(database_url=f"{url.rpartition('/')[0]}/old"))
