"""Checks of the database's and the broker's URLs. A `ValueError` says how to write one."""

import re
from pathlib import Path

from redis import ConnectionPool, RedisError
from sqlalchemy import make_url
from sqlalchemy.exc import ArgumentError


def read_broker_url(url: str) -> str:
    try:
        if not re.fullmatch(r"rediss?://([^/?#]*@)?([\w.-]+|\[[\w:]+\])(:\d+)?(/\d*)?(\?.*)?", url):
            raise ValueError
        # This reads the options, and does not connect.
        ConnectionPool.from_url(url).make_connection()
    except (ValueError, TypeError, RedisError):
        raise ValueError(
            "write it like redis://:password@host:6379/0, or for TLS rediss://host/0?ssl_cert_reqs=required"
        ) from None
    return url


def read_database_url(text: str) -> str:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        raise ValueError("write it like sqlite:///riskcast.db or postgresql://user@host/name") from None
    if "@" in (url.host or ""):
        raise ValueError("write an @ in the password as %40")
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg").render_as_string(hide_password=False)
    if url.drivername not in ("sqlite", "sqlite+pysqlite") or not url.database or url.database == ":memory:":
        raise ValueError("use postgresql:// or a sqlite:/// file, which the API and the runner can share")
    return url.set(database=str(Path(url.database).expanduser())).render_as_string()
