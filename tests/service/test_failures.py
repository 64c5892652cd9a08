"""Each failure of the database or a disk has its own code, in an answer, in a job and on the command line."""

import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psycopg
import pytest
from sqlalchemy import event, exc, text
from starlette.formparsers import MultiPartParser

from riskcast_service.database import command_session, migrate_database
from riskcast_service.failures import DATABASE_ERRORS, diagnose
from riskcast_service.jobs import leases
from riskcast_service.settings import Settings
from riskcast_workers import context
from riskcast_workers.attempt import run_attempt
from tests import api
from tests.api import assert_problem, until
from tests.books import refused


@contextmanager
def configured(client, statement):
    """Runs the statement on each of the service's connections, as the server's own settings would."""
    engine = client.app.state.sessions.kw["bind"]

    def configure(connection, _):
        connection.execute(statement)
        connection.commit()

    event.listen(engine, "connect", configure)
    engine.pool.dispose()
    try:
        yield
    finally:
        event.remove(engine, "connect", configure)
        engine.pool.dispose()


def work_until_ended(client, job):
    """Each lease runs out as soon as its attempt is over."""
    while (found := client.job(job))["state"] in ("queued", "running"):
        with client.worker.transaction() as session:
            session.execute(text("UPDATE jobs SET lease_expires_at = created_at WHERE state = 'running'"))
            leases.requeue_expired(session)
            claimed = leases.claim(session, runner="test", lease=timedelta(seconds=30))
        if claimed:
            with suppress(*DATABASE_ERRORS):
                run_attempt(client.worker, claimed, lambda: None)
    return found["error"] and found["error"]["code"], found["attempt"]


def test_a_full_read_only_busy_or_damaged_sqlite_file_is_named(tmp_path):
    path = tmp_path / "test.db"
    with api.in_thread(url := f"sqlite:///{path}") as client:
        with configured(client, "PRAGMA max_page_count = 1"):
            assert_problem(full := client.upload(), 507, "database_full", "more room")
        with configured(client, "PRAGMA query_only = ON"):
            assert_problem(client.upload(), 503, "database_read_only", "writable")
        with configured(client, "PRAGMA busy_timeout = 1"), closing(sqlite3.connect(path)) as other:
            other.execute("BEGIN IMMEDIATE")
            assert_problem(busy := client.upload(), 503, "database_busy", "Another writer")
        assert ("retry-after" in full.headers, "retry-after" in busy.headers) == (False, True)
        assert client.upload().json()["version"] == 1

        with closing(sqlite3.connect(path)) as other:
            other.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            (page,) = other.execute("SELECT rootpage FROM sqlite_master WHERE name = 'jobs'").fetchone()
            other.execute("PRAGMA writable_schema = ON")
            other.execute("UPDATE sqlite_master SET rootpage = ? WHERE name = 'jobs'", [page + 10**6])
            other.commit()
        client.app.state.sessions.kw["bind"].pool.dispose()
        assert_problem(client.get("/v1/jobs"), 503, "database_damaged", "restore a backup")
        assert api.metrics(client)["riskcast_database_up",] == 0
    path.write_text("id,time,status\n" * 100)
    with refused("database_damaged", "not a database", "restore a backup"):
        migrate_database(Settings(database_url=url))


def test_an_old_sqlite_and_missing_tables_are_named_but_a_wrong_statement_is_a_fault(tmp_path, monkeypatch):
    settings = Settings(database_url=f"sqlite:///{tmp_path}/test.db")
    with refused("unknown_schema", "riskcast migrate"), command_session(settings, migrating=False) as session:
        with pytest.raises(exc.OperationalError) as wrong:
            session.execute(text("SELEKT 1"))
        leases.count_queued(session)
    assert diagnose(wrong.value) is None
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 34, 1))
    with refused("database_unsupported", "SQLite 3.34.1", "3.35 or later"):
        migrate_database(settings)


@pytest.mark.slow
@api.needs("POSTGRES_URL")
def test_postgresql_s_failures_are_named_and_end_a_job_with_their_cause(postgres_url, monkeypatch):
    monkeypatch.setattr(context, "_MIN_RETRY_SECONDS", 0)
    address = postgres_url.replace("+psycopg", "").replace("+", "%20")
    with api.in_thread(postgres_url) as client, psycopg.connect(address) as other:
        client.upload()
        with configured(client, "SET default_transaction_read_only = on"):
            assert_problem(client.upload(), 503, "database_read_only", "standby")

        other.execute("LOCK TABLE dataset_chunks")
        # Only a failure that may pass by itself is worth the job's further attempts.
        for limit, code, attempts in (("statement", "database_timeout", 1), ("lock", "database_locked", 3)):
            job = client.queue()
            with configured(client, f"SET {limit}_timeout = {500 if limit == 'statement' else 50}"):
                assert_problem(client.upload(), 503, code, f"`{limit}_timeout`")
                assert work_until_ended(client, job) == (code, attempts)

        other.execute("SET LOCAL deadlock_timeout = '1min'")
        with ThreadPoolExecutor(1) as pool:
            upload = pool.submit(client.upload)
            waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'dataset_chunks'::regclass"
            until(lambda: other.execute(waiting).fetchone())
            other.execute("SELECT * FROM datasets FOR UPDATE")
            assert_problem(upload.result(), 503, "database_deadlock", "Try again")

        # The server's own error for a full disk, at the job's last write. It is tried again for a whole lease.
        other.execute("CREATE FUNCTION fill() RETURNS trigger AS 'BEGIN RAISE disk_full; END' LANGUAGE plpgsql")
        other.execute("CREATE TRIGGER fill BEFORE INSERT ON snapshots EXECUTE FUNCTION fill()")
        other.commit()
    with api.in_thread(postgres_url, migrated=False, job_lease_seconds=3) as client, ThreadPoolExecutor(1) as pool:
        job, working = client.queue(), pool.submit(client.work)

        def sweep():
            with client.worker.transaction() as session:
                leases.requeue_expired(session)
            return working.done()

        until(sweep)
        assert client.job(job)["error"]["code"] == "database_full"
        assert client.ok("GET", "/v1/models/m/snapshots")["total"] == 0


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's full device")
def test_a_full_or_missing_temporary_folder_gives_507_while_the_form_is_parsed(tmp_path, monkeypatch):
    with api.in_thread(f"sqlite:///{tmp_path}/test.db") as client:
        monkeypatch.setattr(MultiPartParser, "spool_max_size", 1)
        with monkeypatch.context() as patch:
            patch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("r+b"))  # noqa: SIM115
            assert_problem(client.upload(), 507, "out_of_disk", "is full")
            page = client.post("/console/datasets", files={"file": api.BOOK.write_csv().encode()})
            assert (page.status_code, "is full" in page.text) == (507, True)
        monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cleaned"))
        assert_problem(client.upload(), 507, "out_of_disk", "missing or read-only")
        (tmp_path / "cleaned").mkdir()
        assert client.upload().json()["version"] == 1
