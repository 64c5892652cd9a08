"""Frees the rows that only old versions have. A pruned version keeps its description, for provenance."""

from collections.abc import Collection
from datetime import datetime

import numpy as np
from sqlalchemy import func, select
from sqlalchemy.orm import Session

from riskcast import InputError
from riskcast_service.audit.store import record
from riskcast_service.datasets import store
from riskcast_service.datasets.chunks import ROW, first_row
from riskcast_service.datasets.lineage import Chunk, merge_rows
from riskcast_service.datasets.rewriting import History, discard, own_chunks, rewrite
from riskcast_service.datasets.schemas import KeptVersion, PruneAnswer
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.joins.live import versions_in_use
from riskcast_service.orm.base import now
from riskcast_service.orm.datasets import Dataset, DatasetChunk, DatasetVersion, SubjectIndex, SubjectPage
from riskcast_service.orm.jobs import Job, JoinedVersion
from riskcast_service.orm.models import Model, Promotion, Snapshot


def prune(
    session: Session, *, name: str, keep: int | None = None, before: datetime | None = None, dry_run: bool = False
) -> PruneAnswer:
    """Prunes the versions that are both outside the newest `keep` and older than `before`, unless they are needed.

    The latest is always kept. It locks the dataset and audits, but does not commit.
    """
    if keep is None and before is None:
        raise InputError("invalid_request", "Say which versions to prune, with `keep`, `before` or both.")
    dataset = store.get(session, name=name, lock=True)
    history, reasons = History.of(session, dataset), _needed(session, dataset)
    readable = [version for version in history.versions if not version.pruned_at]
    old = [each for each in readable[: -max(keep or 1, 1)] if before is None or each.created_at < before]
    pruned = [each for each in old if each.id not in reasons]
    freed = _free(session, history, set(readable) - set(pruned), dry_run=dry_run) if pruned else 0
    numbers = [each.version for each in pruned]
    if pruned and not dry_run:
        for version in pruned:
            version.pruned_at = now()
        record(session, "dataset_pruned", name, versions=numbers, bytes_freed=freed)
    kept = [KeptVersion(version=each.version, reason=reasons[each.id]) for each in old if each.id in reasons]
    return PruneAnswer(dataset=name, dry_run=dry_run, pruned=numbers, kept=kept, bytes_freed=freed)


def free_unread(session: Session, dataset: Dataset) -> None:
    """After a deletion: frees the rows that pruned versions were keeping for the deleted one."""
    history = History.of(session, dataset)
    _free(session, history, {each for each in history.versions if not each.pruned_at}, dry_run=False)


def _needed(session: Session, dataset: Dataset) -> dict[int, str]:
    """By version id, why it must be kept. The ids of other datasets' versions may be among them."""
    reasons = versions_in_use(session, dataset)
    jobs = select(Job.id, Job.dataset_version_id).where(Job.state.in_(UNFINISHED))
    users = [(job, version, f"Job {job} has not finished.") for job, version in session.execute(jobs)]
    # A guarded refit is checked against the live snapshot on that snapshot's own data.
    newest = select(func.max(Promotion.id)).group_by(Promotion.model_id)
    live = select(Snapshot.job_id, Snapshot.dataset_version_id, Model.name).join(Model, Model.id == Snapshot.model_id)
    live = live.where(Snapshot.id.in_(select(Promotion.snapshot_id).where(Promotion.id.in_(newest))))
    for job, version, model in session.execute(live):
        users.append((job, version, f"The live snapshot of model {model!r} was fitted to it."))
    for job, main, reason in users:
        joined = session.scalars(select(JoinedVersion.version_id).filter_by(job_id=job))
        reasons |= {each: reason for each in (main, *joined) if each is not None}
    return reasons


def _free(session: Session, history: History, kept: Collection[DatasetVersion], *, dry_run: bool) -> int:
    """Takes out the rows of other versions that no `kept` one has, and returns about how many bytes they took."""
    ancestors: set[int | None] = set()
    for version in reversed(history.versions):
        if version in kept or version.id in ancestors:
            ancestors |= {version.id, version.parent_id}
    dropped, freed = merge_rows(list(history.dropped.values())), 0
    for version in (each for each in history.versions if each not in kept):
        for chunk in own_chunks(session, version):
            if version.id not in ancestors:
                freed += _size(session, chunk)
                if not dry_run:
                    discard(session, chunk)
            elif np.ptp(np.searchsorted(dropped, [chunk.start, first_row(chunk.version, chunk.position + 1)])):
                freed += _free_dropped(session, history, kept, version, chunk, dry_run=dry_run)
        if version.id not in ancestors and not dry_run:
            version.dropped_rows = None
    return freed


def _free_dropped(
    session: Session,
    history: History,
    kept: Collection[DatasetVersion],
    owner: DatasetVersion,
    chunk: Chunk,
    *,
    dry_run: bool,
) -> int:
    """For a chunk that a kept version builds on, and some of whose rows have been replaced or removed."""
    content = chunk.fetch(session)
    rows = chunk.load(content, [], owner.columns)[ROW]
    unread = np.ones(len(rows), dtype=bool)
    for version, has in history.holding(rows.to_numpy()):
        if version in kept:
            unread &= ~has
    freed = _size(session, chunk) * int(unread.sum()) // max(len(rows), 1)
    if unread.all() and not dry_run:
        discard(session, chunk)
    elif unread.any() and not dry_run:
        rewrite(session, chunk, content, rows.filter(unread), owner.columns)
    return freed


def _size(session: Session, chunk: Chunk) -> int:
    """Of a chunk and its indexes."""
    indexes = select(SubjectIndex.id).filter_by(**chunk.identity)
    pages = session.scalar(select(func.sum(func.length(SubjectPage.arrow))).where(SubjectPage.index_id.in_(indexes)))
    return int(pages or 0) + int(
        session.scalar(select(func.length(DatasetChunk.parquet)).filter_by(**chunk.identity)) or 0
    )
