"""A score as the rows that record it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import orjson

import riskcast
from riskcast import Spec
from riskcast.io.table import normalised_name
from riskcast.spec.codes import code_text
from riskcast.spec.requests import ScoreOptions, Subject
from riskcast_service.orm.base import new_id, now
from riskcast_service.records.schemas import Source
from riskcast_service.records.store import record_id, subject_key
from riskcast_service.scoring.answers import as_json
from riskcast_service.scoring.inputs import Inputs
from riskcast_service.scoring.schemas import ScoreRequest
from riskcast_service.snapshots.cache import LoadedSnapshot

Row = dict[str, Any]
_OPTIONS = set(ScoreOptions.model_fields)


@dataclass(frozen=True)
class Entry:
    request: Row
    """Without its caller, whom the writer adds."""
    versions: list[Row]
    records: list[Row]
    hashes: dict[int, str]
    """If its subjects are stored ones: by id, the `content_hash` with which each version was read."""

    @classmethod
    def of_request(cls, snapshot: LoadedSnapshot, body: ScoreRequest, inputs: Inputs, answer: Row) -> Self:
        given = list(map(_as_sent, body.subjects)) if body.subjects else [{"id": each} for each in body.ids or ()]
        return cls.of("api", snapshot, body, given, inputs, answer)

    @classmethod
    def of(
        cls,
        source: Source,
        snapshot: LoadedSnapshot,
        options: ScoreOptions,
        given: Sequence[Row],
        inputs: Inputs,
        answer: Row,
    ) -> Self:
        """`given` is what was sent of each of the answer's subjects. They are each told their `record`."""
        id, spec, records = new_id(), snapshot.model.spec, []
        for position, (sent, subject) in enumerate(zip(given, answer["subjects"], strict=True)):
            subject["record"], key = record_id(id, position), subject_key(subject["id"])
            other = _key_in_history(sent.get("history", ()), spec)
            records.append(
                {
                    "recorded_request_id": id,
                    "position": position,
                    "subject_key": key,
                    "history_key": None if other == key else other,
                    "inputs": as_json(sent),
                    "answer": as_json(subject),
                }
            )
        request = {
            "id": id,
            "model_id": snapshot.model_id,
            "snapshot_id": snapshot.id,
            "source": source,
            "subject_count": len(records),
            "package_version": riskcast.__version__,
            # Defaults are written out, since a later release may have others.
            "options": options.model_dump(mode="json", include=_OPTIONS),
            "answer": orjson.loads(as_json({name: each for name, each in answer.items() if name != "subjects"})),
            "created_at": now(),
        }
        hashes = {each.id: each.content_hash for each in (inputs.dataset, *inputs.joined) if each}
        versions = [{"recorded_request_id": id, "version_id": each} for each in hashes]
        return cls(request, versions, records, hashes if inputs.dataset else {})


def _as_sent(subject: Subject) -> Row:
    return subject.model_dump(mode="json", exclude={"history"}, exclude_defaults=True) | {"history": subject.history}


def _key_in_history(history: Sequence[Row], spec: Spec) -> str | None:
    """A caller may label a subject with an application's number, and leave the loan's own id in its rows."""
    wanted = normalised_name(spec.data.subject)
    names = [name for name in set[str]().union(*history) if normalised_name(name) == wanted]
    cells = (row.get(name) for name in names for row in history) if spec.data.subject else ()
    return next((subject_key(cell) for cell in cells if code_text(cell)), None)
