"""Connections, migrations, and the few statements that differ between SQLite and PostgreSQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import psycopg
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, create_engine, event, exc, func, make_url, select, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError
from riskcast_service.failures import DAMAGED, UNAVAILABLE, diagnose
from riskcast_service.migrations import SCRIPTS
from riskcast_service.orm.base import Base
from riskcast_service.orm.datasets import Dataset
from riskcast_service.orm.models import Model
from riskcast_service.settings import PREFIX, Settings
from riskcast_service.watchdog import Watchdog

# The first with RETURNING.
_OLDEST_SQLITE = (3, 35)
_SQLITE_WAIT_SECONDS = 30
_MIGRATION_LOCK = 0x7269736B
NamedRow = TypeVar("NamedRow", Dataset, Model)


def connect(url: str, timeout: int = 3) -> Engine:
    """Both engines hide a statement's parameters, since errors and logs must not repeat users' data."""
    return _connect_sqlite(url) if make_url(url).get_backend_name() == "sqlite" else _connect_postgresql(url, timeout)


def _connect_postgresql(url: str, timeout: int) -> Engine:
    """Nothing may outlast a transaction, since a pooler such as PgBouncer gives the next one another session.

    So no statement is prepared, and every lock, setting and cursor is the transaction's own.
    """
    timeouts = {"connect_timeout": timeout, "keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
    options = {"prepare_threshold": None, **timeouts}
    engine = create_engine(url, hide_parameters=True, pool_pre_ping=True, connect_args=options)
    # Before SQLAlchemy's own first queries, which would fail on the bytes that they got back.
    event.listen(engine, "connect", _check_encoding, insert=True)
    return engine


def _check_encoding(connection: psycopg.Connection[Any], _: object) -> None:
    if connection.info.parameter_status("client_encoding") == "SQL_ASCII":
        connection.close()
        detail = (
            "The database's encoding is SQL_ASCII, which does not say what its text means. Make one with "
            f"`createdb --encoding UTF8 --template template0 NAME`, and name it in {PREFIX}DATABASE_URL."
        )
        raise InputError("database_unsupported", detail)


def _connect_sqlite(url: str) -> Engine:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        found, needed = (".".join(map(str, each)) for each in (sqlite3.sqlite_version_info, _OLDEST_SQLITE))
        detail = (
            f"This Python has SQLite {found}, and the service needs {needed} or later. Install a Python that has it, "
            f"or name a PostgreSQL database in {PREFIX}DATABASE_URL."
        )
        raise InputError("database_unsupported", detail)
    Path(make_url(url).database or "").parent.mkdir(parents=True, exist_ok=True)
    engine = create_engine(url, hide_parameters=True, connect_args={"timeout": _SQLITE_WAIT_SECONDS})
    event.listen(engine, "connect", _configure_sqlite)
    event.listen(engine, "handle_error", _damage_as_operational_error)
    return engine


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    # Erased rows are overwritten, and do not stay in the file's free pages.
    connection.execute("PRAGMA secure_delete = ON")
    # WAL lets scoring read while a job writes. This pragma does not wait for a lock, but it fails only when another
    # process is setting it, and the mode is stored in the file.
    with suppress(sqlite3.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")


def _damage_as_operational_error(context: ExceptionContext) -> Exception | None:
    """SQLite reports damage under the base class of all errors, which `DATABASE_ERRORS` cannot list."""
    if diagnose(context.sqlalchemy_exception) is DAMAGED:
        return exc.OperationalError(None, None, context.original_exception)
    return None


def open_sessions(settings: Settings) -> sessionmaker[Session]:
    """Rows stay readable after a commit, since a runner goes on using the job that it claimed."""
    engine = connect(settings.database_url, settings.database_timeout_seconds)
    if engine.dialect.name != "sqlite":
        Watchdog(engine, settings.database_timeout_seconds)
    return sessionmaker(engine, expire_on_commit=False)


@contextmanager
def command_session(settings: Settings, *, migrating: bool = True) -> Iterator[Session]:
    """One transaction for a command-line command, by default after migrating the database."""
    sessions = open_sessions(settings)
    engine = sessions.kw["bind"]
    try:
        if migrating:
            migrate(engine)
        with sessions(info={"actor": "command line"}) as session, session.begin():
            yield session
    except exc.DBAPIError as error:
        failure = diagnose(error) or UNAVAILABLE
        cause = str(error.orig).partition("\n")[0]
        repair = _connection_advice(cause) if failure is UNAVAILABLE else failure.detail
        detail = f"Cannot use the database {engine.url.set(query={})}: {cause}\n{repair}"
        raise InputError(failure.code, detail) from error
    finally:
        engine.dispose()


def _connection_advice(cause: str) -> str:
    if "unsupported startup parameter" in cause:
        return (
            f"PgBouncer passes on no `options`. Take them out of {PREFIX}DATABASE_URL and PGOPTIONS, "
            "and set them with `ALTER ROLE ... SET`."
        )
    return f"Check {PREFIX}DATABASE_URL."


def migrate_database(settings: Settings) -> None:
    with command_session(settings):
        pass


def migrate(engine: Engine, revision: str = "head") -> None:
    """Runs in one transaction under a lock, so that several processes can start at once."""
    with engine.begin() as connection:
        if engine.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        config = Config()
        config.set_main_option("script_location", str(SCRIPTS).replace("%", "%%"))
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, revision)
        except CommandError as error:
            detail = f"The database belongs to a newer Riskcast or another program ({error}). Upgrade, or use another."
            raise InputError("unknown_schema", detail) from error


def set_transaction_timeouts(connection: Connection, *, idle_seconds: float, wait_seconds: float = 0) -> None:
    """PostgreSQL then aborts the transaction if this process hangs, which frees its locks.

    `wait_seconds` bounds a wait for a lock. 0 leaves the server's own limit.
    """
    if connection.dialect.name == "postgresql":
        limits = {"idle_in_transaction_session_timeout": idle_seconds, "lock_timeout": wait_seconds}
        connection.execute(
            select(*(func.set_config(name, f"{1000 * each:.0f}", True) for name, each in limits.items() if each))
        )


def find_by_name(session: Session, table: type[NamedRow], name: str, *, lock: bool) -> NamedRow | None:
    """`lock` holds the row until the commit. It is an UPDATE because SQLite has no SELECT FOR UPDATE."""
    if lock:
        session.execute(update(table).filter_by(name=name).values(created_at=table.created_at))
    return session.scalar(select(table).filter_by(name=name).execution_options(populate_existing=lock))


def insert_if_absent(session: Session, table: type[Base], **values: Any) -> bool:
    """Returns whether the row was inserted. Unlike a read followed by a write, this cannot race."""
    dialect = sqlite if session.get_bind().dialect.name == "sqlite" else postgresql
    statement = dialect.insert(table).values(**values).on_conflict_do_nothing()
    return session.execute(statement.returning(*table.__table__.primary_key)).first() is not None
