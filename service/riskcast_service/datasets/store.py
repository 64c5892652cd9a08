"""Dataset versions as chunks of Parquet in SQL."""

from collections.abc import Callable, Collection
from dataclasses import asdict
from hashlib import sha256

import polars as pl
from sqlalchemy import Select, delete, insert, select
from sqlalchemy.orm import Session

from riskcast import InputError, Notice
from riskcast.errors import list_some, quote
from riskcast.io.frames import concat_files
from riskcast.io.reading import ReadState
from riskcast.io.table import FILE, find_column, normalised_name
from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name, insert_if_absent
from riskcast_service.datasets.chunks import Spool, decode
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.joins.usage import check_no_model_joins, check_not_joined
from riskcast_service.orm.datasets import Dataset, DatasetChunk, DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot


def get(session: Session, *, name: str, lock: bool = False) -> Dataset:
    """Set `lock` before adding, deleting or taking a reference to one of its versions."""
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
    session: Session, *, name: str, spool: Spool, read_state: ReadState, file_hash: str, append: bool
) -> DatasetVersion:
    if not append:
        insert_if_absent(session, Dataset, name=name)
    dataset = get(session, name=name, lock=True)
    dataset.versions_made += 1
    parent = get_version(session, name=name, version=None) if append else None
    if parent:
        _check_same_columns(spool.columns, parent.columns)
    version = DatasetVersion(
        dataset=dataset,
        version=dataset.versions_made,
        parent_id=parent.id if parent else None,
        rows=spool.rows + (parent.rows if parent else 0),
        columns=parent.columns if parent else spool.columns,
        read_as=asdict(read_state.reading),
        warnings=[asdict(notice) for notice in read_state.notices],
        content_hash=sha256((parent.content_hash + file_hash).encode()).hexdigest() if parent else file_hash,
    )
    session.add(version)
    session.flush()
    for position, chunk in enumerate(spool):
        session.execute(insert(DatasetChunk), {"version_id": version.id, "position": position, "parquet": chunk})
    record(session, "dataset_uploaded", name, version=version.version, rows=spool.rows, append=append)
    return version


def read_rows(
    session: Session,
    version: DatasetVersion,
    *,
    columns: Collection[str] | None,
    numbers: Collection[str] = (),
    row_filter: Callable[[pl.DataFrame], pl.DataFrame] = lambda rows: rows,
) -> tuple[pl.DataFrame, list[Notice]]:
    """A version's rows, and the warnings from its files.

    Only `columns` are read, or all if that is None; the others are present but blank. `numbers` are the columns that
    will only be used as numbers, and so may be returned already parsed. `row_filter` is applied to each chunk before
    the next is read.
    """
    chain = [version]
    while chain[0].parent_id and (parent := session.get(DatasetVersion, chain[0].parent_id)):
        chain.insert(0, parent)
    columns = version.columns if columns is None else columns
    needed = _matching(version.columns, columns)
    parsed = set(_matching(needed, numbers)) - set(_matching(needed, set(columns) - set(numbers)))
    frames, height = [], 0
    for part in chain:
        label = [pl.lit(f"version {part.version}").alias(FILE)] if len(chain) > 1 else []
        chunks = select(DatasetChunk.parquet).filter_by(version_id=part.id).order_by(DatasetChunk.position)
        with session.scalars(chunks, execution_options={"yield_per": 1}) as stored:
            for chunk in stored:
                height += (frame := decode(chunk, needed, version.columns, parsed)).height
                frames.append(row_filter(frame.with_columns(label)))
    # Reading takes no lock, so a deletion may have cut it short.
    if height != version.rows:
        raise NotFoundError("dataset_version_not_found", f"Version {version.version} has just been deleted.")
    types = {name: {frame[name].dtype for frame in frames if name in frame} for name in parsed}
    mixed = {name for name, dtypes in types.items() if len(dtypes) > 1}
    # One cell of text can change how the rest of its column is read.
    if ambiguous := {name for name in mixed if not all(dtype.is_numeric() for dtype in types[name])}:
        unambiguous = set(numbers) - set(_matching(numbers, ambiguous))
        return read_rows(session, version, columns=columns, numbers=unambiguous, row_filter=row_filter)
    rows = concat_files(
        [frame.with_columns(frame[name].cast(pl.Float64) for name in mixed if name in frame) for frame in frames]
    )
    notices = [
        Notice(each["code"], f"Version {part.version}: {each['detail']}") for part in chain for each in part.warnings
    ]
    return rows.with_columns(pl.lit(None).alias(name) for name in version.columns if name not in rows), notices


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
    check_no_model_joins(session, dataset=name)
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
    check_not_joined(session, versions)


def _check_same_columns(new: list[str], old: list[str]) -> None:
    matches = {name: find_column(name, new, old) for name in old}
    lacking = [name for name, match in matches.items() if match is None]
    extra = [name for name in new if name not in matches.values()]
    if lacking or extra or len(new) != len(old):
        problems = [
            f"{verb} {list_some(map(quote, names), len(names), 5)}"
            for verb, names in (("lacks", lacking), ("adds", extra))
            if names
        ]
        detail = (
            f"The file {' and '.join(problems) or 'names its columns differently'}. "
            'An append needs the same columns, in any order; to change them, use `mode` "replace".'
        )
        raise InputError("columns_differ", detail)


def _matching(names: Collection[str], others: Collection[str]) -> list[str]:
    wanted = set(map(normalised_name, others))
    return [name for name in names if normalised_name(name) in wanted]
