"""What routes have in common: names, version numbers, paging, and one transaction per request."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Path, Query, Request
from pydantic import BaseModel, Field, StrictInt
from sqlalchemy import Connection, Select, event, func, select
from sqlalchemy.orm import Session

from riskcast.spec.schema import WHOLE
from riskcast_service.database import limit_transaction
from riskcast_service.settings import Settings

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$"
_LONGEST_IDLE_SECONDS = 60
_LARGEST_INTEGER = 2**31 - 1

NameInPath = Annotated[str, Path(pattern=NAME_PATTERN)]
VersionInPath = Annotated[int, Path(ge=1, le=_LARGEST_INTEGER)]
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Version = Annotated[StrictInt, Field(ge=1, le=_LARGEST_INTEGER), WHOLE]


def _transaction(request: Request) -> Iterator[Session]:
    origin = {"actor": request.state.actor, "request_id": request.state.request_id}
    with request.app.state.sessions(info=origin) as session:
        if request.method != "GET":
            # On the first statement, and not now: an upload is parsed before it, which may take long.
            event.listen(session, "after_begin", _limit_write)
        yield session
        session.commit()
    if session.info.get("queued") and (broker := request.app.state.broker):
        broker.top_up_soon(request.app.state.sessions)


def _limit_write(session: Session, _: object, connection: Connection) -> None:
    limit_transaction(connection, idle_seconds=_LONGEST_IDLE_SECONDS)


async def _settings(request: Request) -> Settings:
    settings: Settings = request.app.state.settings
    return settings


# The function scope commits before the answer is sent, so an answer never promises what then fails to be stored.
Transaction = Annotated[Session, Depends(_transaction, scope="function")]
Configured = Annotated[Settings, Depends(_settings)]

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    limit: int
    offset: int


@dataclass(frozen=True)
class Window:
    limit: Annotated[int, Query(ge=1, le=500)] = 50
    offset: Annotated[int, Query(ge=0, le=_LARGEST_INTEGER)] = 0

    def of(self, session: Session, query: Select[Any], show: Callable[[Any], Item]) -> Page[Item]:
        total = session.scalars(select(func.count()).select_from(query.subquery())).one()
        rows = session.scalars(query.limit(self.limit).offset(self.offset)).all()
        return Page(items=[show(row) for row in rows], total=total, limit=self.limit, offset=self.offset)


Paging = Annotated[Window, Depends()]
