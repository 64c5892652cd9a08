"""Dataset versions as chunks of Parquet in SQL."""

import io
from collections.abc import Collection, Iterator
from dataclasses import asdict
from hashlib import sha256

import polars as pl
from sqlalchemy import Select, delete, select
from sqlalchemy.orm import Session

from riskcast import InputError, Notice
from riskcast.errors import a_few, quote
from riskcast.tables.frames import stack
from riskcast.tables.table import ADDED, FILE, LINE, find_column, loosely, user_columns
from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name, insert_if_absent
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.orm import Dataset, DatasetChunk, DatasetVersion, Job, Model, Snapshot

_CELLS_PER_CHUNK = 4_000_000


def get(session: Session, *, name: str, lock: bool = False) -> Dataset:
    """Whatever adds, deletes or comes to depend on a version takes the `lock` first."""
    if dataset := find_by_name(session, Dataset, name, lock=lock):
        return dataset
    detail = f"There is no dataset {name!r}. Upload a file to /v1/datasets/{name}/versions."
    raise NotFoundError("dataset_not_found", detail)


def newest_first(dataset: Dataset) -> Select[DatasetVersion]:
    return select(DatasetVersion).filter_by(dataset_id=dataset.id).order_by(DatasetVersion.version.desc())


def latest(session: Session, dataset: Dataset) -> DatasetVersion | None:
    return session.scalar(newest_first(dataset).limit(1))


def get_version(session: Session, *, name: str, version: int | None, lock: bool = False) -> DatasetVersion:
    """The latest, if `version` is None."""
    query = newest_first(get(session, name=name, lock=lock))
    if found := session.scalar((query.filter_by(version=version) if version else query).limit(1)):
        return found
    missing = f"version {version}" if version else "version"
    raise NotFoundError("dataset_version_not_found", f"Dataset {name!r} has no {missing}. See its /versions.")


def add_version(
    session: Session, *, name: str, frame: pl.DataFrame, notices: list[Notice], file_hash: str, append: bool
) -> DatasetVersion:
    # Encoded before the first write, to hold the lock briefly.
    chunks = list(_encode(frame))
    if not append:
        insert_if_absent(session, Dataset, name=name)
    dataset = get(session, name=name, lock=True)
    dataset.versions_made += 1
    parent = get_version(session, name=name, version=None) if append else None
    if parent:
        _check_same_columns(user_columns(frame), parent.columns)
    version = DatasetVersion(
        dataset=dataset,
        version=dataset.versions_made,
        parent_id=parent.id if parent else None,
        rows=frame.height + (parent.rows if parent else 0),
        columns=parent.columns if parent else user_columns(frame),
        warnings=[asdict(notice) for notice in notices],
        content_hash=sha256((parent.content_hash + file_hash).encode()).hexdigest() if parent else file_hash,
    )
    session.add(version)
    session.flush()
    session.add_all(DatasetChunk(version_id=version.id, position=at, parquet=chunk) for at, chunk in enumerate(chunks))
    record(session, "dataset_uploaded", name, version=version.version, rows=frame.height, append=append)
    return version


def read_rows(
    session: Session, version: DatasetVersion, *, named: Collection[str]
) -> tuple[pl.DataFrame, list[Notice]]:
    """A version's rows, and its files' warnings. Columns that are not `named` are blank, kept for their names."""
    chain = [version]
    while chain[0].parent_id and (parent := session.get(DatasetVersion, chain[0].parent_id)):
        chain.insert(0, parent)
    wanted = {loosely(name) for name in named}
    needed = [name for name in version.columns if loosely(name) in wanted]
    frames, notices = [], []
    for part in chain:
        label = [pl.lit(f"version {part.version}").alias(FILE)] if len(chain) > 1 else []
        chunks = select(DatasetChunk.parquet).filter_by(version_id=part.id).order_by(DatasetChunk.position)
        frames += [_decode(chunk, needed, version.columns).with_columns(label) for chunk in session.scalars(chunks)]
        notices += [Notice(each["code"], f"Version {part.version}: {each['detail']}") for each in part.warnings]
    # Reading takes no lock, so a deletion may have cut it short.
    if sum(frame.height for frame in frames) != version.rows:
        raise NotFoundError("dataset_version_not_found", f"Version {version.version} has just been deleted.")
    unread = [name for name in version.columns if name not in needed]
    return stack(frames).with_columns(pl.lit(None).alias(name) for name in unread), notices


def delete_version(session: Session, *, name: str, version: int) -> None:
    found = get_version(session, name=name, version=version, lock=True)
    if child := session.scalar(select(DatasetVersion).filter_by(parent_id=found.id).limit(1)):
        raise ConflictError("in_use", f"Version {child.version} appends to version {version}. Delete it first.")
    _check_unused(session, [found.id])
    session.execute(delete(DatasetVersion).filter_by(id=found.id))
    record(session, "dataset_deleted", name, version=version)


def delete_dataset(session: Session, *, name: str) -> None:
    dataset = get(session, name=name, lock=True)
    if model := session.scalar(select(Model.name).filter_by(dataset=name).limit(1)):
        raise ConflictError("in_use", f"Model {model!r} uses this dataset. Change or delete the model first.")
    _check_unused(session, session.scalars(select(DatasetVersion.id).filter_by(dataset_id=dataset.id)).all())
    session.execute(delete(DatasetVersion).filter_by(dataset_id=dataset.id))
    session.execute(delete(Dataset).filter_by(id=dataset.id))
    record(session, "dataset_deleted", name)


def _check_unused(session: Session, versions: Collection[int]) -> None:
    fitted = select(Model.name, Snapshot.version).join(Snapshot).where(Snapshot.dataset_version_id.in_(versions))
    if user := session.execute(fitted).first():
        detail = f"Snapshot {user.version} of model {user.name!r} was fitted to this data. Delete it first."
        raise ConflictError("in_use", detail)
    if job := session.scalar(select(Job.id).where(Job.dataset_version_id.in_(versions), Job.state.in_(UNFINISHED))):
        raise ConflictError("in_use", f"Job {job} needs this data. Wait for it, or cancel it.")


def _check_same_columns(new: list[str], old: list[str]) -> None:
    matches = {name: find_column(name, new, old) for name in old}
    lacking = [name for name, match in matches.items() if match is None]
    extra = [name for name in new if name not in matches.values()]
    if lacking or extra or len(new) != len(old):
        problems = [
            f"{verb} {a_few(map(quote, names), len(names), 5)}"
            for verb, names in (("lacks", lacking), ("adds", extra))
            if names
        ]
        detail = (
            f"The file {' and '.join(problems) or 'names its columns differently'}. "
            'An append needs the same columns, in any order; to change them, use `mode` "replace".'
        )
        raise InputError("columns_differ", detail)


def _encode(frame: pl.DataFrame) -> Iterator[bytes]:
    if LINE not in frame:
        frame = frame.with_columns(pl.int_range(1, frame.height + 1).alias(LINE))
    for part in frame.iter_slices(max(1, _CELLS_PER_CHUNK // frame.width)):
        buffer = io.BytesIO()
        part.write_parquet(buffer, statistics=False)
        yield buffer.getvalue()


def _decode(chunk: bytes, needed: list[str], every: list[str]) -> pl.DataFrame:
    """An appended file may spell a column's name with other case or spacing."""
    present = list(pl.read_parquet_schema(io.BytesIO(chunk)))
    names = {find_column(name, present, every) or name: name for name in needed}
    kept = names | {name: name for name in ADDED if name in present}
    frame = pl.read_parquet(io.BytesIO(chunk), columns=[present.index(name) for name in kept])
    return pl.DataFrame([column.alias(kept[column.name]) for column in frame])
