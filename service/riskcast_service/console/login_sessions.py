"""Login sessions. A browser holds a random token and never the key; revoking the key ends its sessions."""

import hmac
import secrets
from collections.abc import Mapping
from datetime import timedelta

from sqlalchemy import delete
from sqlalchemy.orm import Session, sessionmaker

from riskcast_service.access.authentication import Caller
from riskcast_service.access.keys import digest
from riskcast_service.orm.access import Visit
from riskcast_service.orm.base import now

LIFETIME = timedelta(hours=12)


def new_token() -> str:
    return secrets.token_urlsafe(32)


def form_token(token: str) -> str:
    """The CSRF token. Another site can make a browser send the cookie, but cannot read it to compute this."""
    return _sign(token, "form")


def create(session: Session, *, key_digest: str) -> str:
    session.execute(delete(Visit).where(Visit.expires_at < now()))
    token = new_token()
    session.add(Visit(digest=digest(token.encode()), key_seal=_sign(token, key_digest), expires_at=now() + LIFETIME))
    return token


def revoke(session: Session, *, token: str) -> None:
    session.execute(delete(Visit).filter_by(digest=digest(token.encode())))


def find_caller(sessions: sessionmaker[Session], token: str, callers: Mapping[str, Caller]) -> Caller | None:
    with sessions() as session:
        visit = session.get(Visit, digest(token.encode()))
    if visit is None or visit.expires_at < now():
        return None
    return next((caller for key, caller in callers.items() if _sign(token, key) == visit.key_seal), None)


def _sign(token: str, message: str) -> str:
    return hmac.new(token.encode(), message.encode(), "sha256").hexdigest()
