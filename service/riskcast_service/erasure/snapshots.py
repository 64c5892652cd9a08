"""What a snapshot holds of single subjects: warnings, levels that one subject alone had, and means of their own series.

Neither method stores a row or an effect for each subject.
"""

import io
import json
import zipfile
from collections.abc import Collection, Mapping
from typing import Any

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast.errors import list_some, quote
from riskcast.spec.codes import code_key
from riskcast_service.erasure.cells import OwnCells
from riskcast_service.erasure.messages import Redactor, objects_with
from riskcast_service.erasure.schemas import ErasedFromSnapshot
from riskcast_service.orm.base import now
from riskcast_service.orm.models import Model, Snapshot

_DOCUMENT = "model.json"


def read_document(session: Session, snapshot_id: str) -> Any:
    with _open(session, snapshot_id) as archive:
        return json.loads(archive.read(_DOCUMENT))


def own_series(spec: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The joins whose `key` is the subject's id."""
    subject = spec["data"].get("subject")
    return [join for join in spec.get("joins") or () if subject and join.get("key") == subject]


def redact_snapshots(
    session: Session, models: Collection[str], redactor: Redactor, cells: OwnCells
) -> tuple[list[ErasedFromSnapshot], list[Notice]]:
    """Those that changed, and a warning of what they must keep."""
    changed, keeping = [], dict[tuple[str, str], list[int]]()
    query = select(Snapshot.id, Model.name, Snapshot.version).join(Model).where(Model.name.in_(models))
    for snapshot_id, model, version in session.execute(query.order_by(Model.name, Snapshot.version)).all():
        document = read_document(session, snapshot_id)
        has_changed = redactor.redact([document])[0] | _drop_means(document, cells)
        for term in objects_with("levels", document["recipe"]):
            own = cells.of(column := term["covariate"]["column"])
            # A level that a snapshot does not know joins the pool too.
            if not own.isdisjoint(term.get("pooled", ())):
                term["pooled"], has_changed = [each for each in term["pooled"] if each not in own], True
            if not own.isdisjoint(term["levels"]):
                keeping.setdefault((model, column), []).append(version)
        if has_changed:
            _write_document(session, snapshot_id, document)
            changed.append(ErasedFromSnapshot(model=model, snapshot=version))
    return changed, [_kept_level(model, column, versions) for (model, column), versions in keeping.items()]


def _drop_means(document: Any, cells: OwnCells) -> bool:
    """Those of the subjects' own series, which no other subject's score reads. Returns whether there were any."""
    has_changed = False
    for join in own_series(document["spec"]):
        keys = set(map(code_key, cells.of(join["key"])))
        for term in objects_with("mean_by_key", document["recipe"]):
            kept = [pair for pair in term["mean_by_key"] if pair[0] not in keys]
            if term["covariate"]["column"] in join["columns"] and kept != term["mean_by_key"]:
                term["mean_by_key"], has_changed = kept, True
    return has_changed


def _kept_level(model: str, column: str, versions: list[int]) -> Notice:
    detail = (
        f"Snapshot {list_some(map(str, versions), len(versions), 20)} of model {model!r} has a level of "
        f"{quote(column)} that only the erased subjects had, and needs it to score as it did. To be rid of it, refit "
        "and delete the snapshot. One that has been live goes only with its model."
    )
    return Notice("level_kept", detail)


def _open(session: Session, snapshot_id: str) -> zipfile.ZipFile:
    return zipfile.ZipFile(io.BytesIO(session.scalars(select(Snapshot.content).filter_by(id=snapshot_id)).one()))


def _write_document(session: Session, snapshot_id: str, document: Any) -> None:
    """The estimates are copied byte for byte, and the snapshot stays in the format that it was stored in."""
    with _open(session, snapshot_id) as old, zipfile.ZipFile(buffer := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(zipfile.ZipInfo(name), json.dumps(document, indent=1) if name == _DOCUMENT else old.read(name))
    session.execute(update(Snapshot).filter_by(id=snapshot_id).values(content=buffer.getvalue(), redacted_at=now()))
