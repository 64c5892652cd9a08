"""`riskcast keys`. It goes straight to the database, so the first key needs no other."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

app = typer.Typer(help="Make, list and revoke API keys.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="Who or what holds the key, as the audit log will name it.")]


class Scope(StrEnum):
    """A copy of `access.keys.Scope`. Importing that would load SQLAlchemy for every command."""

    SCORE = "score"
    TRAIN = "train"
    RECORDS = "records"
    ADMIN = "admin"


@app.command()
def create(name: Name, scope: Annotated[list[Scope], typer.Option(help="May be repeated.")]) -> None:
    """Print a new key. Only its hash is stored, so it is shown this once."""
    from riskcast_service.access import keys

    with _database(name) as session:
        key = keys.create(session, name=name, scopes=[each.value for each in scope])
    print(key)


@app.command()
def revoke(name: Name) -> None:
    """Every API process refuses the key within a second."""
    from riskcast_service.access import keys

    with _database(name) as session:
        keys.revoke(session, name=name)
    print(f"Revoked {name}.")


@app.command("list")
def list_keys() -> None:
    """Names, scopes and dates."""
    from riskcast_service.access import keys
    from riskcast_service.cli import display

    with _database() as session:
        rows = [
            [
                key.name,
                ", ".join(key.scopes),
                *(f"{at:%Y-%m-%d %H:%M}" if at else "" for at in (key.created_at, key.revoked_at)),
            ]
            for key in keys.list_all(session)
        ]
    display.table("API keys; times are UTC", ["name", "scopes", "created", "revoked"], rows)


@contextmanager
def _database(name: str | None = None) -> Iterator["Session"]:
    from riskcast_service.database import command_session
    from riskcast_service.dependencies import NAME_PATTERN
    from riskcast_service.settings import read_settings

    if name is not None and not re.fullmatch(NAME_PATTERN, name):
        raise typer.BadParameter("use up to 100 letters, digits, _, . and -", param_hint="NAME")
    with command_session(read_settings()) as session:
        yield session
