"""A stored record as the API shows it."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import orjson
from sqlalchemy.orm import Session, sessionmaker

from riskcast.io.table import user_columns
from riskcast.spec.requests import ScoreOptions
from riskcast_service.orm.records import Record, RecordedRequest
from riskcast_service.records.schemas import RecordDetail, RecordView, StoredRows
from riskcast_service.records.store import record_id
from riskcast_service.scoring.schemas import Pins
from riskcast_service.scoring.stored import for_ids
from riskcast_service.snapshots.cache import LoadedSnapshot


def pins_of(request: RecordedRequest) -> dict[str, Any]:
    """Without the hashes, which the erasure of another subject changes. A recorded version is never replaced."""
    pins = {name: each for name, each in request.answer.items() if name in ("snapshot", "dataset", "dataset_version")}
    if joined := request.answer.get("joined"):
        pins["joined"] = [{"dataset": each["dataset"], "version": each["version"]} for each in joined]
    return pins


def body_of(request: RecordedRequest, sent: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """A score of these of its subjects."""
    body = request.options | pins_of(request)
    if "dataset" in body:
        return body | {"ids": [each["id"] for each in sent]}
    return body | {"subjects": list(sent)} if request.source == "api" else body


def view(record: Record) -> RecordView:
    request, sent, subject = record.request, orjson.loads(record.inputs), orjson.loads(record.answer)
    return RecordView(
        id=record_id(request.id, record.position),
        model=request.model.name,
        subject=subject["id"],
        request_id=request.request_id,
        actor=request.actor,
        source=request.source,
        package_version=request.package_version,
        recorded_at=request.created_at,
        expires_at=request.created_at + timedelta(days=request.model.keep_records_days or 0),
        request=body_of(request, [sent]),
        pasted=sent.get("pasted"),
        answer=request.answer | {"subjects": [subject]},
    )


def detail(sessions: sessionmaker[Session], snapshot: LoadedSnapshot, record: Record) -> RecordDetail:
    shown, spec, tables = view(record), snapshot.model.spec, {}
    if ids := shown.request.get("ids"):
        columns = ScoreOptions.model_validate(record.request.options).columns
        inputs, _ = for_ids(sessions, snapshot, Pins(**pins_of(record.request)), ids, columns)
        tables = {shown.request["dataset"]: inputs.rows}
        tables |= {join.dataset: inputs.tables[join.dataset] for join in spec.joins if join.subject}
    stored_rows = [
        StoredRows(
            dataset=name,
            rows=rows.select(rows[each] for each in user_columns(rows) if rows[each].count()).to_dicts(),
        )
        for name, rows in tables.items()
    ]
    return RecordDetail(**dict(shown), stored_rows=stored_rows)
