"""Connections, migrations, and the few statements that differ between SQLite and PostgreSQL."""

import sqlite3
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Engine, create_engine, event, func, make_url, select, update
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.orm import Session, sessionmaker

from riskcast import InputError
from riskcast_service.orm import Base, Dataset, Model

_MIGRATION_LOCK = 0x7269736B
Named = TypeVar("Named", Dataset, Model)


def connect(url: str) -> Engine:
    parsed = make_url(url)
    # Errors and logs must not repeat users' data.
    if parsed.get_backend_name() != "sqlite":
        return create_engine(url, hide_parameters=True, pool_pre_ping=True, connect_args={"connect_timeout": 5})
    Path(parsed.database or "").parent.mkdir(parents=True, exist_ok=True)
    engine = create_engine(url, hide_parameters=True, connect_args={"timeout": 30})
    event.listen(engine, "connect", _configure_sqlite)
    return engine


def open_sessions(url: str) -> sessionmaker[Session]:
    """Rows stay readable after their commit: a runner works from the job that it claimed."""
    return sessionmaker(connect(url), expire_on_commit=False)


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.execute("PRAGMA foreign_keys = ON")
    # WAL lets scoring read while a job writes. The switch does not wait for a lock, but if
    # it is refused then another process is making it, and it stays with the file.
    with suppress(sqlite3.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")


def migrate(engine: Engine) -> None:
    """In one transaction and under a lock, so that several processes can start at once."""
    with engine.begin() as connection:
        if engine.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        config = Config()
        config.set_main_option("script_location", "riskcast_service:migrations")
        config.attributes["connection"] = connection
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            detail = f"The database belongs to a newer Riskcast or another program ({error}). Upgrade, or use another."
            raise InputError("unknown_schema", detail) from error


def find_by_name(session: Session, table: type[Named], name: str, *, lock: bool) -> Named | None:
    """`lock` holds the row until the commit. It is an UPDATE because SQLite has no SELECT FOR UPDATE."""
    if lock:
        session.execute(update(table).filter_by(name=name).values(created_at=table.created_at))
    return session.scalar(select(table).filter_by(name=name).execution_options(populate_existing=lock))


def insert_if_absent(session: Session, table: type[Base], **values: Any) -> bool:
    """Whether the row is new. Unlike a read and then a write, this cannot race."""
    dialect = sqlite if session.get_bind().dialect.name == "sqlite" else postgresql
    statement = dialect.insert(table).values(**values).on_conflict_do_nothing().returning(table.__table__.c.id)
    return session.scalar(statement) is not None
