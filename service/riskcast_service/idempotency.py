"""`Idempotency-Key`: a repeated request gets the stored response, and is not carried out twice."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from hashlib import sha256
from typing import Annotated, TypeVar

from fastapi import Depends, Header, Request, Response
from pydantic import BaseModel
from sqlalchemy import delete, select
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast_service.database import insert_if_absent
from riskcast_service.dependencies import Transaction
from riskcast_service.orm.access import AnsweredRequest
from riskcast_service.orm.base import now

RETENTION = timedelta(days=7)
View = TypeVar("View", bound=BaseModel)

_Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern=r"^[!-~][ -~]{0,199}$",
        description=f"Send the same one again within {RETENTION.days} days to get the first answer.",
    ),
]


@dataclass(frozen=True)
class _IdempotentCall:
    request: Request
    response: Response
    session: Transaction
    key: _Key = None

    def __call__(self, view: type[View], content: str, action: Callable[[], View]) -> View:
        """Runs `action`, or replays its stored result. `content` identifies the request's body."""
        if self.key is None:
            return action()
        identity = {"actor": self.session.info["actor"], "key": self.key}
        fingerprint = sha256(f"{self.request.url.path} {content}".encode()).hexdigest()
        if (earlier := self.session.get(AnsweredRequest, identity)) is None:
            # The work may take long, and must not be done inside an idle transaction.
            self.session.rollback()
            result = action()
            stored = {"fingerprint": fingerprint, "answer": result.model_dump(mode="json")}
            if insert_if_absent(self.session, AnsweredRequest, **identity, **stored):
                return result
            # A concurrent request with the same key committed first.
            self.session.rollback()
            earlier = self.session.get_one(AnsweredRequest, identity)
        if earlier.fingerprint != fingerprint:
            raise InputError(
                "idempotency_key_reused", "This `Idempotency-Key` went with another request. Use a new one."
            )
        self.response.headers["Idempotent-Replayed"] = "true"
        return view.model_validate(earlier.answer)


Idempotent = Annotated[_IdempotentCall, Depends()]


def delete_expired(session: Session) -> None:
    old = AnsweredRequest.created_at < now() - RETENTION
    if session.scalar(select(AnsweredRequest.key).where(old).limit(1)):
        session.execute(delete(AnsweredRequest).where(old))
