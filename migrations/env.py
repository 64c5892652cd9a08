"""Riskcast passes its own connection. The `alembic` command, for writing migrations, uses RISKCAST_DATABASE_URL."""

from typing import Literal

from alembic import context
from sqlalchemy import Connection

from riskcast_service.database import connect
from riskcast_service.orm.base import Base, UtcTime
from riskcast_service.settings import read_settings


def _render(kind: str, item: object, _: object) -> str | Literal[False]:
    """A migration must not import code that may change."""
    return "sa.DateTime(timezone=True)" if kind == "type" and isinstance(item, UtcTime) else False


def run(connection: Connection) -> None:
    context.configure(connection=connection, target_metadata=Base.metadata, render_as_batch=True, render_item=_render)
    with context.begin_transaction():
        context.run_migrations()


if given := context.config.attributes.get("connection"):
    run(given)
else:
    with connect(read_settings().database_url).begin() as own:
        run(own)
