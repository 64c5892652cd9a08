"""Checks of the database's and the broker's URLs. A `ValueError` says how to write one."""

import re
from pathlib import Path
from typing import Any

from redis import ConnectionPool, RedisError
from redis.connection import parse_url
from sqlalchemy import make_url
from sqlalchemy.exc import ArgumentError

# The options that kombu takes as well as redis-py. It passes on those that start with `ssl_` too.
TRANSPORT_OPTIONS = (
    "socket_timeout",
    "socket_connect_timeout",
    "socket_keepalive",
    "health_check_interval",
    "retry_on_timeout",
    "client_name",
)
_ADDRESS_PARTS = ("connection_class", "host", "port", "db", "username", "password")
_BROKER_EXAMPLE = "write it like redis://:password@host:6379/0, or for TLS rediss://host/0?ssl_cert_reqs=required"


def read_broker_url(url: str) -> str:
    broker_options(url)
    return url


def broker_options(url: str) -> dict[str, Any]:
    """The URL as arguments of redis-py's pool. kombu is given these too, since it would read the URL differently."""
    try:
        if not re.fullmatch(r"rediss?://([^/?#]*@)?([\w.-]+|\[[\w:]+\])(:\d+)?(/\d*)?(\?.*)?", url):
            raise ValueError
        options: dict[str, Any] = {"port": 6379, "db": 0} | parse_url(url)  # type: ignore[no-untyped-call]
        # This checks the options, and does not connect.
        ConnectionPool(**options).make_connection()
    except (ValueError, TypeError, AttributeError, RedisError):
        raise ValueError(_BROKER_EXAMPLE) from None
    for name, value in options.items():
        if not (name in _ADDRESS_PARTS or name in TRANSPORT_OPTIONS or name.startswith("ssl_")):
            raise ValueError(f"take out `{name}`; the options are db, {', '.join(TRANSPORT_OPTIONS)} and ssl_*")
        if name.startswith("socket_") and name.endswith("_timeout") and not 0 < value <= 86_400:
            raise ValueError(f"give `{name}` in seconds, above 0 and up to a day")
        if name in ("db", "health_check_interval") and value < 0:
            raise ValueError(f"`{name}` cannot be negative")
        if name == "client_name" and not re.fullmatch("[!-~]+", value):
            raise ValueError("write `client_name` in ASCII, with no spaces")
    if url.startswith("rediss:"):
        # These are redis-py's defaults, but kombu's is to check nothing.
        return {"ssl_cert_reqs": "required", "ssl_check_hostname": True} | options
    return options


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
