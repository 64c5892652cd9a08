"""Which workers and schedulers are alive, for readiness and metrics."""

import os
import socket
from collections.abc import Collection
from datetime import timedelta
from typing import Literal, get_args

from sqlalchemy import delete, func, select
from sqlalchemy.orm import Session

from riskcast_service.orm.base import now
from riskcast_service.orm.jobs import Presence

Role = Literal["worker", "scheduler"]


def runner_name() -> str:
    return f"{os.getpid()}@{socket.gethostname()}"


def register(session: Session, *, name: str, roles: Collection[Role], ttl: timedelta) -> None:
    for role in roles:
        session.merge(Presence(name=name, role=role, expires_at=now() + ttl))
    session.execute(delete(Presence).where(Presence.expires_at < now() - timedelta(days=1)))


def deregister(session: Session, *, name: str) -> None:
    session.execute(delete(Presence).filter_by(name=name))


def count_alive(session: Session, *, on_this_host: bool = False) -> dict[str, int]:
    """The number of live runners in each role."""
    alive = select(Presence.role, func.count()).where(Presence.expires_at > now()).group_by(Presence.role)
    if on_this_host:
        alive = alive.where(Presence.name.endswith(f"@{socket.gethostname()}", autoescape=True))
    return dict.fromkeys(get_args(Role), 0) | dict(session.execute(alive).all())
