"""Stores a parsed file as a dataset's next version."""

from dataclasses import asdict, dataclass
from hashlib import sha256

from sqlalchemy import insert
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast.io.reading import ReadState
from riskcast_service.audit.store import record
from riskcast_service.database import insert_if_absent
from riskcast_service.datasets import store
from riskcast_service.datasets.chunks import Spool
from riskcast_service.datasets.columns import extend_columns
from riskcast_service.datasets.keys import choose_key
from riskcast_service.datasets.lineage import Lineage, pack_rows
from riskcast_service.datasets.matching import Matcher, Outcome
from riskcast_service.datasets.schemas import Mode
from riskcast_service.orm.datasets import Dataset, DatasetChunk, DatasetVersion


@dataclass(frozen=True)
class Change:
    """What a file is to do to its dataset."""

    mode: Mode
    key: str | None = None
    base_version: int | None = None

    def __post_init__(self) -> None:
        # A forgotten `mode` must not replace a dataset that was meant to be corrected.
        if self.key is not None and not self.has_key:
            raise InputError("invalid_request", '`key` goes with `mode` "upsert" or "remove". Set one of them.')
        if self.base_version is not None and self.mode == "replace":
            detail = '`base_version` goes with `mode` "append", "upsert" or "remove". Set one of them.'
            raise InputError("invalid_request", detail)

    def __str__(self) -> str:
        return " ".join(str(value) for value in (self.mode, self.base_version, self.key and repr(self.key)) if value)

    @property
    def has_key(self) -> bool:
        return self.mode in ("upsert", "remove")


def add_version(
    session: Session, *, name: str, change: Change, spool: Spool, read_state: ReadState, file_hash: str
) -> DatasetVersion:
    if change.mode == "replace":
        insert_if_absent(session, Dataset, name=name)
    dataset = store.get(session, name=name, lock=True)
    dataset.versions_made += 1
    number, columns, notices = dataset.versions_made, spool.columns, list(read_state.notices)
    base, key, outcome, content_hash = None, None, Outcome(added=spool.rows), file_hash
    if change.mode != "replace":
        base = store.get_version(session, name=name, version=change.base_version)
        columns, added = (base.columns, []) if change.mode == "remove" else extend_columns(base.columns, columns)
        notices += added
        if change.has_key:
            key = choose_key(session, base, change.key)
            matcher = Matcher(session, Lineage.of(session, base), key, spool, number, columns)
            outcome = matcher.upsert() if change.mode == "upsert" else matcher.remove()
            file_hash += f"{change.mode} {key.names} {outcome.replaced} {outcome.removed}"
        content_hash = sha256((base.content_hash + file_hash).encode()).hexdigest()
    counts = {"added": outcome.added, "replaced": outcome.replaced, "removed": outcome.removed}
    version = DatasetVersion(
        dataset=dataset,
        version=number,
        parent_id=base.id if base else None,
        mode=change.mode,
        key=key.names if key else None,
        rows=(base.rows if base else 0) + outcome.added - outcome.removed,
        **counts,
        dropped_rows=pack_rows(outcome.dropped),
        columns=columns,
        read_as=asdict(read_state.reading),
        warnings=[asdict(notice) for notice in (*notices, *outcome.notices)],
        content_hash=content_hash,
    )
    session.add(version)
    session.flush()
    for position, chunk in enumerate(() if change.mode == "remove" else spool):
        session.execute(insert(DatasetChunk), {"version_id": version.id, "position": position, "parquet": chunk})
    how = {"mode": change.mode, "base_version": base.version if base else None, **counts}
    record(session, "dataset_uploaded", name, version=number, rows=spool.rows, append=change.mode == "append", **how)
    return version
