"""Dataset versions as chunks of Parquet in SQL."""

from collections.abc import Callable, Collection

import polars as pl
from sqlalchemy import Select, delete, select
from sqlalchemy.orm import Session

from riskcast import Notice
from riskcast_service.audit.store import record
from riskcast_service.database import find_by_name
from riskcast_service.datasets.columns import concat_chunks, matching_names, with_blank_columns
from riskcast_service.datasets.lineage import Lineage, pruned_error, read_consistently
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.jobs.schemas import UNFINISHED
from riskcast_service.joins.usage import check_no_model_joins, check_not_joined
from riskcast_service.orm.datasets import Dataset, DatasetVersion
from riskcast_service.orm.jobs import Job
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.records.usage import versions_in_records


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


def get_version(
    session: Session, *, name: str, version: int | None, lock: bool = False, even_pruned: bool = False
) -> DatasetVersion:
    """The latest, if `version` is None."""
    query = newest_first(get(session, name=name, lock=lock)).execution_options(populate_existing=lock)
    if (found := session.scalar((query.filter_by(version=version) if version else query).limit(1))) is None:
        missing = f"version {version}" if version else "version"
        raise NotFoundError("dataset_version_not_found", f"Dataset {name!r} has no {missing}. See its /versions.")
    if found.pruned_at and not even_pruned:
        raise pruned_error(found)
    return found


def read_rows(
    session: Session,
    version: DatasetVersion,
    *,
    columns: Collection[str] | None,
    numbers: Collection[str] = (),
    row_filter: Callable[[pl.DataFrame], pl.DataFrame] | None = None,
) -> tuple[pl.DataFrame, list[Notice]]:
    """A version's rows, and the warnings from the files that they came from.

    Only `columns` are read, or all if that is None; the others are present but blank. `numbers` are the columns that
    will only be used as numbers, and so may be returned already parsed. `row_filter` is applied to each chunk before
    the next is read. It may have a state, so only a read without one starts again if an erasure disturbs it.
    """
    columns = version.columns if columns is None else columns
    needed = matching_names(version.columns, columns)
    parsed = set(matching_names(needed, numbers)) - set(matching_names(needed, set(columns) - set(numbers)))

    def read(lineage: Lineage) -> tuple[list[pl.DataFrame], list[Notice]]:
        frames, files = [], set()
        for chunk, frame in lineage.scan(session, needed, parsed):
            files.add(chunk.version)
            labelled = lineage.labelled(frame)
            frames.append(row_filter(labelled) if row_filter else labelled)
        return frames, lineage.notices(files)

    frames, notices = read_consistently(session, version, read, again=row_filter is None)
    types = {name: {frame[name].dtype for frame in frames if name in frame} for name in parsed}
    mixed = {name for name, dtypes in types.items() if len(dtypes) > 1}
    # One cell of text can change how the rest of its column is read.
    if ambiguous := {name for name in mixed if not all(dtype.is_numeric() for dtype in types[name])}:
        unambiguous = set(numbers) - set(matching_names(numbers, ambiguous))
        return read_rows(session, version, columns=columns, numbers=unambiguous, row_filter=row_filter)
    frames = [frame.with_columns(frame[name].cast(pl.Float64) for name in mixed if name in frame) for frame in frames]
    return with_blank_columns(concat_chunks(frames), version.columns), notices


def delete_version(session: Session, *, name: str, version: int) -> None:
    found = get_version(session, name=name, version=version, lock=True, even_pruned=True)
    if child := session.scalar(select(DatasetVersion).filter_by(parent_id=found.id).limit(1)):
        raise ConflictError("in_use", f"Version {child.version} appends to version {version}. Delete it first.")
    _check_unused(session, [found.id])
    successor = session.scalar(newest_first(found.dataset).where(DatasetVersion.id != found.id).limit(1))
    if successor and successor.pruned_at:
        detail = f"Version {successor.version} would become the latest, but it was pruned. Upload a newer one first."
        raise ConflictError("in_use", detail)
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
    if reasons := versions_in_records(session, versions):
        raise ConflictError("in_use", next(iter(reasons.values())))
