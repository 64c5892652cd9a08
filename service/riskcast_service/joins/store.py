"""Which versions of its joined datasets a job or a request reads, and their rows."""

from collections.abc import Collection, Iterable, Sequence

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast import InputError, Notice, Spec
from riskcast.data.reading import Tables
from riskcast.errors import list_some, with_heading
from riskcast.spec import Join
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import ConflictError
from riskcast_service.joins.schemas import JoinedPin, JoinedPins
from riskcast_service.orm.datasets import DatasetVersion
from riskcast_service.orm.jobs import Job, JoinedVersion


def pins_by_dataset(pins: JoinedPins, joins: Collection[Join]) -> dict[str, JoinedPin]:
    """A pin that names no join is refused, since a misspelt one would leave its dataset unpinned."""
    names = [join.dataset for join in joins]
    for pin in pins or ():
        if pin.dataset not in names:
            joined = list_some(map(repr, names), len(names), 20) or "none"
            raise InputError("invalid_request", f"`joined` names {pin.dataset!r}, but the model joins {joined}.")
    return {pin.dataset: pin for pin in pins or ()}


def get_version(session: Session, join: Join, pin: JoinedPin | None) -> DatasetVersion:
    """The pinned one, or else the latest."""
    version = datasets.get_version(session, name=join.dataset, version=pin.version if pin else None)
    if pin and pin.content_hash not in (None, version.content_hash):
        detail = (
            f"Version {pin.version} of {pin.dataset!r} does not have that `content_hash`: a subject has been erased "
            "from it, or the dataset was deleted and uploaded again. To read it as it now is, leave the hash out."
        )
        raise ConflictError("content_changed", detail)
    return version


def lock_inputs(
    session: Session, *, dataset: str, version: int | None, joins: Collection[Join], pins: JoinedPins = None
) -> tuple[DatasetVersion, list[DatasetVersion]]:
    """A job's main version and its joined ones. Locks are taken in one order, so that two jobs cannot deadlock."""
    given = pins_by_dataset(pins, joins)
    for name in sorted({dataset, *(join.dataset for join in joins)}):
        datasets.get(session, name=name, lock=True)
    main = datasets.get_version(session, name=dataset, version=version)
    return main, [get_version(session, join, given.get(join.dataset)) for join in joins]


def pinned(session: Session, *, job_id: str) -> Sequence[DatasetVersion]:
    """The versions of joined datasets that were fixed when the job was accepted."""
    query = select(DatasetVersion).join(JoinedVersion).where(JoinedVersion.job_id == job_id)
    return sorted(session.scalars(query), key=lambda version: version.dataset.name)


def accepted_with(job: Job) -> list[Notice]:
    """The warnings of any versions that were passed over when the job was accepted."""
    return [Notice(**each) for each in job.arguments.get("warnings", ())]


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
