"""A job reads the versions that were the latest when it was accepted. A scoring request reads the latest now."""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import Notice, Spec
from riskcast.data.reading import Tables
from riskcast.errors import with_heading
from riskcast.spec import Join
from riskcast_service.datasets import store as datasets
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import JoinedVersion


def latest(session: Session, joins: Iterable[Join]) -> list[DatasetVersion]:
    return [datasets.get_version(session, name=join.dataset, version=None) for join in joins]


def lock_inputs(
    session: Session, *, dataset: str, version: int | None, joins: Collection[Join]
) -> tuple[DatasetVersion, list[DatasetVersion]]:
    """A job's main version and its joined ones. Locks are taken in one order, so that two jobs cannot deadlock."""
    for name in sorted({dataset, *(join.dataset for join in joins)}):
        datasets.get(session, name=name, lock=True)
    return datasets.get_version(session, name=dataset, version=version), latest(session, joins)


def pinned(session: Session, *, job_id: str) -> Sequence[DatasetVersion]:
    """The versions of joined datasets that were fixed when the job was accepted."""
    query = select(DatasetVersion).join(JoinedVersion).where(JoinedVersion.job_id == job_id)
    return sorted(session.scalars(query), key=lambda version: version.dataset.name)


def read(
    session: Session, versions: Iterable[DatasetVersion], *, spec: Spec, extra_columns: Collection[str] = ()
) -> tuple[Tables, list[Notice]]:
    """The joined tables and their warnings. `extra_columns` are read in addition to the spec's."""
    joins, tables, notices = {join.dataset: join for join in spec.joins}, {}, []
    for version in versions:
        name = version.dataset.name
        tables[name], table_notices = datasets.read_rows(
            session, version, columns={*spec.columns, *joins[name].names, *extra_columns}
        )
        notices += with_heading(f"Dataset {name!r}", table_notices)
    return tables, notices
