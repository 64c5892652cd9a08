"""Stores a parsed file as a dataset's next version."""

from dataclasses import asdict, dataclass
from functools import partial
from hashlib import sha256

from sqlalchemy import insert
from sqlalchemy.orm import Session

from riskcast import InputError, Notice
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
        if self.key is not None and self.mode not in ("upsert", "remove"):
            raise InputError("invalid_request", '`key` goes with `mode` "upsert" or "remove". Set one of them.')
        if self.base_version is not None and self.mode == "replace":
            detail = '`base_version` goes with `mode` "append", "upsert" or "remove". Set one of them.'
            raise InputError("invalid_request", detail)

    def __str__(self) -> str:
        return " ".join(str(value) for value in (self.mode, self.base_version, self.key and repr(self.key)) if value)


@dataclass(frozen=True)
class _Plan:
    base: DatasetVersion | None
    columns: list[str]
    key: list[str] | None
    outcome: Outcome
    notices: list[Notice]


def add_version(
    session: Session, *, name: str, change: Change, spool: Spool, read_state: ReadState, file_hash: str
) -> DatasetVersion:
    """The session must have no pending writes. The dataset is left locked, for the caller to commit."""
    plan = _lock_and_plan(session, name, change, spool)
    dataset, base, outcome = store.get(session, name=name), plan.base, plan.outcome
    dataset.versions_made += 1
    number = dataset.versions_made
    if plan.key:
        file_hash += f"{change.mode} {plan.key} {outcome.replaced} {outcome.removed}"
    counts = {"added": outcome.added, "replaced": outcome.replaced, "removed": outcome.removed}
    version = DatasetVersion(
        dataset=dataset,
        version=number,
        parent_id=base.id if base else None,
        mode=change.mode,
        key=plan.key,
        rows=(base.rows if base else 0) + outcome.added - outcome.removed,
        **counts,
        dropped_rows=pack_rows(outcome.dropped(number)),
        columns=plan.columns,
        read_as=asdict(read_state.reading),
        warnings=[asdict(notice) for notice in (*read_state.notices, *plan.notices, *outcome.notices)],
        content_hash=sha256((base.content_hash + file_hash).encode()).hexdigest() if base else file_hash,
    )
    session.add(version)
    session.flush()
    for position, chunk in enumerate(() if change.mode == "remove" else spool):
        session.execute(insert(DatasetChunk), {"version_id": version.id, "position": position, "parquet": chunk})
    how = {"mode": change.mode, "base_version": base.version if base else None, **counts}
    record(session, "dataset_uploaded", name, version=number, rows=spool.rows, append=change.mode == "append", **how)
    return version


def _lock_and_plan(session: Session, name: str, change: Change, spool: Spool) -> _Plan:
    if change.mode == "replace":
        insert_if_absent(session, Dataset, name=name)
        store.get(session, name=name, lock=True)
        return _Plan(None, spool.columns, None, Outcome(added=spool.rows), [])
    find_base = partial(store.get_version, session, name=name, version=change.base_version)
    if change.mode == "append":
        base = find_base(lock=True)
        columns, notices = extend_columns(base.columns, spool.columns)
        return _Plan(base, columns, None, Outcome(added=spool.rows), notices)
    # Matching may take long, and on SQLite the lock stops every writer. So it comes first, and is done again only if
    # another change has succeeded meanwhile.
    while True:
        base = find_base()
        seen, key = (base.version, base.content_hash), choose_key(session, base, change.key)
        columns, notices = (
            extend_columns(base.columns, spool.columns) if change.mode == "upsert" else (base.columns, [])
        )
        matcher = Matcher(session, Lineage.of(session, base), key, spool, columns)
        outcome = matcher.upsert() if change.mode == "upsert" else matcher.remove()
        if ((base := find_base(lock=True)).version, base.content_hash) == seen:
            return _Plan(base, columns, key.names, outcome, notices)
        session.rollback()
