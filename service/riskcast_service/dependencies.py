"""What routes share: validated names and versions, pagination, the settings, and one transaction per request."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Path, Query, Request
from pydantic import BaseModel, Field, StrictInt
from sqlalchemy import Connection, Select, event, func, select
from sqlalchemy.orm import Session

from riskcast.spec.schema import WHOLE
from riskcast_service.database import set_transaction_timeouts
from riskcast_service.settings import Settings

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,99}$"
_MAX_IDLE_SECONDS = 60
_MAX_INTEGER = 2**31 - 1

NameInPath = Annotated[str, Path(pattern=NAME_PATTERN)]
VersionInPath = Annotated[int, Path(ge=1, le=_MAX_INTEGER)]
Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Version = Annotated[StrictInt, Field(ge=1, le=_MAX_INTEGER), WHOLE]


def _transaction(request: Request) -> Iterator[Session]:
    origin = {"actor": request.state.actor, "request_id": request.state.request_id}
    with request.app.state.sessions(info=origin) as session:
        if request.method != "GET":
            # The timeout starts at the first statement, because parsing an upload before that may take long.
            event.listen(session, "after_begin", _set_write_timeout)
        yield session
        session.commit()
    if session.info.get("queued") and (broker := request.app.state.broker):
        broker.notify_workers_in_background(request.app.state.sessions)


def _set_write_timeout(session: Session, _: object, connection: Connection) -> None:
    set_transaction_timeouts(connection, idle_seconds=_MAX_IDLE_SECONDS)


async def _settings(request: Request) -> Settings:
    settings: Settings = request.app.state.settings
    return settings


# The function scope commits before the response is sent, so a success is never reported for a failed commit.
Transaction = Annotated[Session, Depends(_transaction, scope="function")]
AppSettings = Annotated[Settings, Depends(_settings)]

Item = TypeVar("Item")


class Page(BaseModel, Generic[Item]):
    items: list[Item]
    total: int
    limit: int
    offset: int


@dataclass(frozen=True)
class Pagination:
    limit: Annotated[int, Query(ge=1, le=500)] = 50
    offset: Annotated[int, Query(ge=0, le=_MAX_INTEGER)] = 0

    def paginate(self, session: Session, query: Select[Any], to_view: Callable[[Any], Item]) -> Page[Item]:
        total = session.scalars(select(func.count()).select_from(query.subquery())).one()
        rows = session.scalars(query.limit(self.limit).offset(self.offset)).all()
        return Page(items=[to_view(row) for row in rows], total=total, limit=self.limit, offset=self.offset)


Paging = Annotated[Pagination, Depends()]
