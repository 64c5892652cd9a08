"""API keys in SQL."""

import secrets
from collections.abc import Collection, Sequence
from hashlib import sha256
from typing import Literal

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast.errors import quote
from riskcast_service.audit.store import record
from riskcast_service.database import insert_if_absent
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.orm.access import ApiKey
from riskcast_service.orm.base import now

Scope = Literal["score", "train", "records", "admin"]


def digest(key: bytes) -> str:
    """A key is 256 random bits, so a slow hash would add nothing."""
    return sha256(key).hexdigest()


def create(session: Session, *, name: str, scopes: Collection[str]) -> str:
    """Returns the new key. Only its digest is stored."""
    key, granted = f"rk_{secrets.token_urlsafe(32)}", sorted(set(scopes))
    if not insert_if_absent(session, ApiKey, name=name, digest=digest(key.encode()), scopes=granted):
        detail = f"There is or was a key named {quote(name)}. The audit log goes by names, so choose a new one."
        raise ConflictError("in_use", detail)
    record(session, "key_created", name, scopes=granted)
    return key


def revoke(session: Session, *, name: str) -> None:
    if (key := session.get(ApiKey, name)) is None:
        raise NotFoundError("key_not_found", f"There is no key named {quote(name)}. See `riskcast keys list`.")
    if key.revoked_at is None:
        key.revoked_at = now()
        record(session, "key_revoked", name)


def list_all(session: Session) -> Sequence[ApiKey]:
    return session.scalars(select(ApiKey).order_by(ApiKey.created_at)).all()
