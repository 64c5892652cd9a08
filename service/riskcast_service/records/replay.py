"""Computes a recorded score again, and compares the two."""

from collections.abc import Iterator
from typing import Any

import orjson

import riskcast
from riskcast import Notice
from riskcast_service.orm.records import Record, RecordedRequest
from riskcast_service.records import store
from riskcast_service.records.schemas import Replay
from riskcast_service.records.views import body_of, pins_of
from riskcast_service.scoring.answers import as_json, score_fields
from riskcast_service.scoring.profiles import ProfileRequest
from riskcast_service.scoring.schemas import Pins, ScoreRequest
from riskcast_service.scoring.service import ScoringService
from riskcast_service.snapshots.cache import LoadedSnapshot

# Warnings may be of versions that were passed over, which a replay does not look at.
_NOT_COMPARED = ("warnings", "record")


def replay(scoring: ScoringService, snapshot: LoadedSnapshot, record: Record) -> Replay:
    """With the rest of its request, since the last bits of a matrix product depend on the matrix's shape.

    For the same reason, the record's own subject stands in for any that have been erased.
    """
    request, own, recorded = record.request, orjson.loads(record.inputs), orjson.loads(record.answer)
    with scoring.sessions() as session:
        sent = {each.position: orjson.loads(each.inputs) for each in store.of_request(session, request)}
    if request.source == "console":
        profile, inputs = ProfileRequest(**own).score(scoring.sessions, snapshot, Pins(**pins_of(request)))
        (subject,) = score_fields(profile.scores, inputs.notices)["subjects"]
    else:
        body = _as_validated(body_of(request, [sent.get(at, own) for at in range(request.subject_count)]))
        subject = scoring.score(snapshot, body)[0]["subjects"][record.position]
    replayed = orjson.loads(as_json(subject))
    differences = list(_differences(recorded, replayed))
    identical = all(each == 0 for each in differences)
    return Replay(
        identical=identical,
        largest_difference=None if None in differences else max(each or 0 for each in differences),
        recorded=recorded,
        replayed=replayed,
        warnings=[] if identical else list(_known_causes(request, len(sent))),
    )


def _known_causes(request: RecordedRequest, subjects_left: int) -> Iterator[Notice]:
    if request.package_version != riskcast.__version__:
        detail = f"It was recorded by Riskcast {request.package_version}, and replayed by {riskcast.__version__}."
        yield Notice("other_release", detail)
    if subjects_left < request.subject_count:
        yield Notice(
            "others_erased", "Other subjects of its request have been erased, which can change the last digits."
        )


def _as_validated(fields: dict[str, Any]) -> ScoreRequest:
    """The scenarios' weights were scaled to add up to 1, and to scale them again could change their last bits."""
    body = ScoreRequest.model_validate(fields)
    pairs = zip(body.scenarios, fields["scenarios"], strict=True)
    scenarios = tuple(each.model_copy(update={"weight": given["weight"]}) for each, given in pairs)
    return body.model_copy(update={"scenarios": scenarios})


def _differences(first: Any, second: Any) -> Iterator[float | None]:
    """Of each pair of values. None stands for one that is not a difference of numbers."""
    if isinstance(first, dict) and isinstance(second, dict):
        for name in first.keys() - _NOT_COMPARED:
            yield from _differences(first[name], second.get(name))
    elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        for pair in zip(first, second, strict=True):
            yield from _differences(*pair)
    elif isinstance(first, float) and isinstance(second, float):
        yield abs(first - second)
    else:
        yield 0 if first == second else None
