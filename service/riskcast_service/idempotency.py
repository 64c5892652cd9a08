"""`Idempotency-Key`: a request that is sent again gets its first answer, and is not carried out twice."""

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
from riskcast_service.orm import AnsweredRequest, now
from riskcast_service.parameters import Transaction

KEPT_FOR = timedelta(days=7)
View = TypeVar("View", bound=BaseModel)

_Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        pattern=r"^[!-~][ -~]{0,199}$",
        description=f"Send the same one again within {KEPT_FOR.days} days to get the first answer.",
    ),
]


@dataclass(frozen=True)
class _Once:
    request: Request
    response: Response
    session: Transaction
    key: _Key = None

    def __call__(self, view: type[View], content: str, act: Callable[[], View]) -> View:
        """`content` stands for the request's body."""
        if self.key is None:
            return act()
        whose = {"actor": self.session.info["actor"], "key": self.key}
        fingerprint = sha256(f"{self.request.url.path} {content}".encode()).hexdigest()
        if (earlier := self.session.get(AnsweredRequest, whose)) is None:
            # The work may take long, and must not be done inside an idle transaction.
            self.session.rollback()
            answer = act()
            stored = {"fingerprint": fingerprint, "answer": answer.model_dump(mode="json")}
            if insert_if_absent(self.session, AnsweredRequest, **whose, **stored):
                return answer
            # Its twin got there first.
            self.session.rollback()
            earlier = self.session.get_one(AnsweredRequest, whose)
        if earlier.fingerprint != fingerprint:
            raise InputError(
                "idempotency_key_reused", "This `Idempotency-Key` went with another request. Use a new one."
            )
        self.response.headers["Idempotent-Replayed"] = "true"
        return view.model_validate(earlier.answer)


Once = Annotated[_Once, Depends()]


def forget_old(session: Session) -> None:
    old = AnsweredRequest.created_at < now() - KEPT_FOR
    if session.scalar(select(AnsweredRequest.key).where(old).limit(1)):
        session.execute(delete(AnsweredRequest).where(old))
