"""Connections, migrations, and the few statements that differ between SQLite and PostgreSQL."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, create_engine, event, exc, func, make_url, select, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError
from riskcast_service.migrations import SCRIPTS
from riskcast_service.orm.base import Base
from riskcast_service.orm.datasets import Dataset
from riskcast_service.orm.models import Model
from riskcast_service.settings import PREFIX, Settings
from riskcast_service.watchdog import Watchdog

# Errors that mean that the database is unavailable, rather than that a statement is wrong.
OUTAGE_ERRORS = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)
_MIGRATION_LOCK = 0x7269736B
NamedRow = TypeVar("NamedRow", Dataset, Model)


def connect(url: str, timeout: int = 3) -> Engine:
    parsed = make_url(url)
    # Errors and logs must not repeat users' data.
    if parsed.get_backend_name() != "sqlite":
        timeouts = {"connect_timeout": timeout, "keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
        return create_engine(url, hide_parameters=True, pool_pre_ping=True, connect_args=timeouts)
    Path(parsed.database or "").parent.mkdir(parents=True, exist_ok=True)
    engine = create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
    event.listen(engine, "connect", _configure_sqlite)
    return engine


def open_sessions(settings: Settings) -> sessionmaker[Session]:
    """Rows stay readable after a commit, since a runner goes on using the job that it claimed."""
    engine = connect(settings.database_url, settings.database_timeout_seconds)
    if engine.dialect.name != "sqlite":
        Watchdog(engine, settings.database_timeout_seconds)
    return sessionmaker(engine, expire_on_commit=False)


@contextmanager
def command_session(settings: Settings, *, migrating: bool = True) -> Iterator[Session]:
    """One transaction for a command-line command, by default after migrating the database."""
    engine = connect(settings.database_url, settings.database_timeout_seconds)
    try:
        if migrating:
            migrate(engine)
        with Session(engine, info={"actor": "command line"}) as session, session.begin():
            yield session
    except exc.DBAPIError as error:
        detail = f"Cannot use the database {engine.url.set(query={})}: {error.orig}\nCheck {PREFIX}DATABASE_URL."
        raise InputError("database_unavailable", detail) from error
    finally:
        engine.dispose()


def migrate_database(settings: Settings) -> None:
    with command_session(settings):
        pass


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    # WAL lets scoring read while a job writes. This pragma does not wait for a lock, but it fails only when another
    # process is setting it, and the mode is stored in the file.
    with suppress(sqlite3.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")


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
    """PostgreSQL then aborts the transaction if this process hangs, which frees its locks. 0 means no limit."""
    if connection.dialect.name == "postgresql":
        limits = {"idle_in_transaction_session_timeout": idle_seconds, "lock_timeout": wait_seconds}
        connection.execute(
            select(*(func.set_config(name, f"{1000 * each:.0f}", True) for name, each in limits.items()))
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
