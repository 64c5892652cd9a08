"""Decision records in SQL."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from datetime import timedelta
from hashlib import blake2b
from typing import Any, cast

from sqlalchemy import ColumnElement, Select, delete, exists, func, or_, select
from sqlalchemy.orm import Session

from riskcast.errors import quote
from riskcast_service.errors import NotFoundError
from riskcast_service.orm.base import now
from riskcast_service.orm.models import Model
from riskcast_service.orm.records import Record, RecordedRequest

_RECORD_ID = re.compile(r"([0-9a-f]{32})-([0-9]{1,9})")
_WHOLE_FLOAT = re.compile(r"^(-?[0-9]+)[.,]00?$")
# A statement takes only so many parameters, and a sweep must not hold up the scores that are being recorded.
_KEYS_AT_ONCE, _DELETED_AT_ONCE = 5000, 20_000


def subject_key(subject: object) -> str:
    """Equal for the spellings of one id, such as 7, "7" and "7.0"."""
    text = _WHOLE_FLOAT.sub(r"\1", str(subject).strip())
    return blake2b(text.encode(errors="replace"), digest_size=16).hexdigest()


def record_id(recorded_request_id: str, position: int) -> str:
    return f"{recorded_request_id}-{position}"


def get(session: Session, *, id: str) -> Record:
    if (parts := _RECORD_ID.fullmatch(id)) and (found := session.get(Record, (parts[1], int(parts[2])))):
        return found
    detail = f"There is no record {quote(id)}. It may have expired, or its subject been erased. See /v1/records."
    raise NotFoundError("record_not_found", detail)


def find(*, model: Model | None, subject: str | None, request_id: str | None) -> Select[Record]:
    """The newest first, and those of one request in its own order."""
    query = select(Record).join(RecordedRequest)
    if model:
        query = query.where(RecordedRequest.model_id == model.id)
    if subject:
        query = query.where(_is_of([subject_key(subject)]))
    if request_id:
        query = query.where(RecordedRequest.request_id == request_id)
    return query.order_by(RecordedRequest.created_at.desc(), RecordedRequest.id, Record.position)


def of_request(session: Session, request: RecordedRequest) -> Sequence[Record]:
    return session.scalars(select(Record).filter_by(recorded_request_id=request.id).order_by(Record.position)).all()


def count(session: Session, model: Model, *, older_than_days: int | None = None) -> int:
    query = select(func.count()).select_from(Record).join(RecordedRequest).where(RecordedRequest.model_id == model.id)
    return session.scalars(query.where(_is_older(older_than_days)) if older_than_days else query).one()


def delete_all(session: Session, model: Model) -> None:
    session.execute(delete(RecordedRequest).filter_by(model_id=model.id))


def delete_expired(session: Session) -> None:
    """Deletes some of each model's records that are past its retention time, the oldest first."""
    retentions = select(Model.id, Model.keep_records_days).where(Model.keep_records_days.is_not(None))
    for model_id, days in session.execute(retentions).all():
        own = select(RecordedRequest.id, RecordedRequest.subject_count).filter_by(model_id=model_id)
        expired = own.where(_is_older(cast(int, days)))
        chosen, total = [], 0
        for id, records in session.execute(expired.order_by(RecordedRequest.created_at).limit(_DELETED_AT_ONCE)).all():
            if total < _DELETED_AT_ONCE:
                chosen.append(id)
                total += records
        for ids in _in_parts(chosen):
            _delete(session, delete(RecordedRequest).where(RecordedRequest.id.in_(ids)))


def delete_subjects(session: Session, *, subjects: Collection[str], models: Collection[str]) -> Counter[str]:
    """Deletes these models' records of these subjects, and returns how many each subject had."""
    concerned = exists().where(
        RecordedRequest.id == Record.recorded_request_id,
        RecordedRequest.model_id.in_(select(Model.id).where(Model.name.in_(models))),
    )
    by_key, requests, found = {subject_key(each): each for each in subjects}, set(), Counter[str]()
    for keys in _in_parts(list(by_key)):
        columns = Record.recorded_request_id, Record.subject_key, Record.history_key
        for request, key, other in _delete(session, delete(Record).where(_is_of(keys), concerned).returning(*columns)):
            requests.add(request)
            found[by_key[key if key in by_key else other]] += 1
    # A request's own id is the caller's text, which may name the subject.
    is_empty = ~exists().where(Record.recorded_request_id == RecordedRequest.id)
    for ids in _in_parts(sorted(requests)):
        _delete(session, delete(RecordedRequest).where(RecordedRequest.id.in_(ids), is_empty))
    return found


def _is_of(keys: Collection[str]) -> ColumnElement[bool]:
    return or_(Record.subject_key.in_(keys), Record.history_key.in_(keys))


def _is_older(days: int) -> ColumnElement[bool]:
    return RecordedRequest.created_at < now() - timedelta(days=days)


def _in_parts(keys: Sequence[str]) -> list[Sequence[str]]:
    return [keys[first : first + _KEYS_AT_ONCE] for first in range(0, len(keys), _KEYS_AT_ONCE)]


def _delete(session: Session, statement: Any) -> Any:
    return session.execute(statement, execution_options={"synchronize_session": False})
