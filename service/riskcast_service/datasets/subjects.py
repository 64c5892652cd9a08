"""The rows of a few subjects, read through an index that is built when it is first needed."""

import threading
from collections.abc import Collection, Iterator

import polars as pl
import structlog
from sqlalchemy import delete, exc, select
from sqlalchemy.orm import Session

from riskcast import Notice, RiskcastError
from riskcast.io.ids import id_texts, loose_keys
from riskcast.io.table import DECIMAL, find_column, missing_column
from riskcast_service.datasets import index, store
from riskcast_service.datasets.chunks import ROW, restore, versions_of
from riskcast_service.datasets.columns import concat_chunks, matching_names, with_blank_columns
from riskcast_service.datasets.lineage import Chunk, Lineage, read_consistently
from riskcast_service.orm.datasets import DatasetVersion, SubjectIndex

log = structlog.get_logger()
# Requests that come together take turns, and so index each chunk once between them.
_building = threading.Lock()


def read_subjects(
    session: Session, version: DatasetVersion, *, column: str, ids: Collection[str | int], columns: Collection[str]
) -> tuple[pl.DataFrame, list[Notice]]:
    """What `read_rows` gives, for the rows whose id in `column` may be one of `ids`.

    Other spellings come too, such as 007 for 7, so that the library can judge them rather than see half a history.
    The session is committed if any chunk has to be indexed.
    """
    if (id_column := find_column(column, version.columns, columns)) is None:
        raise missing_column(column, version.columns, f"Dataset {version.dataset.name!r}")
    needed = matching_names(version.columns, [id_column, *columns])
    texts = id_texts(pl.Series([str(each) for each in ids], dtype=pl.String))
    keys, wanted = loose_keys(texts), index.hashes(texts)

    def candidates(lineage: Lineage) -> Iterator[pl.DataFrame]:
        indexes = index.find(session, lineage.chunks, id_column)
        ready = {chunk: each for chunk, each in indexes.items() if set(needed) <= set(each.columns)}
        yield from index.look_up(session, ready.values(), wanted)
        for chunk in lineage.chunks:
            if chunk not in ready:
                built = _build(session, chunk, id_column, needed, version.columns)
                if isinstance(built, SubjectIndex):
                    yield from index.look_up(session, [built], wanted)
                else:
                    yield built.filter(built[index.HASH].is_in(wanted.implode()))

    def read(lineage: Lineage) -> tuple[pl.DataFrame, list[Notice]]:
        frames = []
        for stored in candidates(lineage):
            if (rows := lineage.current(restore(stored))).height:
                found = id_texts(rows[id_column])
                rows = rows.filter(loose_keys(found).is_in(keys.implode()) & (found != ""))
                rows = rows[[name for name in rows.columns if name in needed or name not in version.columns]]
                # Frames come in no order, so none may take its mark from the one before it.
                frames.append(rows.with_columns(rows[DECIMAL].fill_null("")) if DECIMAL in rows else rows)
        if (rows := concat_chunks([frame for frame in frames if frame.height])).is_empty():
            return rows, []
        rows = rows.drop(index.HASH).sort(ROW)
        return lineage.labelled(rows), lineage.notices(set(versions_of(rows[ROW])))

    rows, notices = read_consistently(session, version, read)
    return with_blank_columns(rows, version.columns), notices


def extend_indexes(session: Session, *, name: str, version: int) -> None:
    """Indexes a new version as its dataset was before, so that the next score need not wait, and drops the indexes of
    the versions that it replaces. Commits the session, which must hold nothing of the upload."""
    try:
        new = store.get_version(session, name=name, version=version)
        versions = select(DatasetVersion.id).filter_by(dataset_id=new.dataset_id)
        indexes = select(SubjectIndex.id_column, SubjectIndex.columns).where(SubjectIndex.version_id.in_(versions))
        used: dict[str, set[str]] = {}
        for column, columns in session.execute(indexes):
            used.setdefault(column, set()).update(columns)
        for column in matching_names(used, new.columns):
            read_subjects(session, new, column=column, ids=[], columns=used[column])
        if used:
            current = [file.id for file in Lineage.of(session, new).files]
            replaced = versions.where(DatasetVersion.version < version, DatasetVersion.id.not_in(current))
            session.execute(delete(SubjectIndex).where(SubjectIndex.version_id.in_(replaced)))
        session.commit()
    except (RiskcastError, exc.DBAPIError) as error:
        # The upload has succeeded, and whatever is left undone here is done on first need.
        session.rollback()
        log.warning("index_not_saved", cause=type(error).__name__)


def _build(
    session: Session, chunk: Chunk, column: str, needed: list[str], all_columns: list[str]
) -> SubjectIndex | pl.DataFrame:
    """Indexes the chunk and returns its hashed rows, or returns the index if another request has just made it."""
    session.commit()
    with _building:
        if existing := index.find(session, [chunk], column).get(chunk):
            if set(needed) <= set(existing.columns):
                return existing
            needed = sorted({*needed, *existing.columns})
        content = chunk.fetch(session)
        rows = index.with_hashes(chunk.load(content, needed, all_columns), column)
        try:
            index.save(session, chunk, content, rows, column, needed)
            session.commit()
        except exc.DBAPIError as error:
            # A full or locked database must not stop a score whose rows are already in hand.
            session.rollback()
            log.warning("index_not_saved", cause=type(error).__name__)
        return rows
