"""The version of each joined series that a snapshot scores with: the newest that it can use.

The choice depends only on what is stored, so every process makes the same one, whenever it
started. The version that the snapshot was fitted with can always be used, and is never deleted before it.
"""

import threading
from collections.abc import Hashable, Iterable

import structlog
from polars.exceptions import PanicException
from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from riskcast import InputError, Notice
from riskcast.spec import Join
from riskcast.storage import unpack
from riskcast.validation.series_checks import check_series
from riskcast_service.datasets import store as datasets
from riskcast_service.errors import ConflictError, NotFoundError
from riskcast_service.joins import store
from riskcast_service.joins.schemas import JoinedPins
from riskcast_service.orm.datasets import Dataset, DatasetVersion
from riskcast_service.orm.jobs import JoinedVersion
from riskcast_service.orm.models import Model, Snapshot
from riskcast_service.records.usage import versions_in_records
from riskcast_service.snapshots import store as snapshots
from riskcast_service.snapshots.cache import LoadedSnapshot

_FAULTS_KEPT = 10_000
_faults: dict[Hashable, Notice | None] = {}
_checking = threading.Lock()
log = structlog.get_logger()


def choose(
    session: Session, snapshot: LoadedSnapshot, joins: Iterable[Join], pins: JoinedPins
) -> tuple[list[DatasetVersion], list[Notice]]:
    """A version for each of `joins`, and a warning for each series whose latest version is passed over.

    A table of subjects is always read at its latest, since an earlier one would price a subject on superseded facts.
    """
    given, versions, notices = store.pins_by_dataset(pins, snapshot.model.spec.joins), [], []
    for join in joins:
        version = store.get_version(session, join, pin := given.get(join.dataset))
        if join.time and not pin and (fault := _fault(session, snapshot, join, version)):
            earlier = datasets.newest_first(version.dataset).filter_by(pruned_at=None)
            earlier = earlier.where(DatasetVersion.version < version.version)
            usable = (each for each in session.scalars(earlier).all() if not _fault(session, snapshot, join, each))
            if used := next(usable, None):
                notices.append(_passed_over(snapshot, version, used, fault))
                version = used
        versions.append(version)
    return versions, notices


def series_fault(session: Session, snapshot: Snapshot, version: DatasetVersion) -> Notice | None:
    """Why the snapshot's scores pass over this version, if they do."""
    loaded = load(session, snapshot)
    joins = (join for join in loaded.model.spec.joins if join.time and join.dataset == version.dataset.name)
    return _fault(session, loaded, join, version) if (join := next(joins, None)) else None


def versions_in_use(session: Session, dataset: Dataset) -> dict[int, str]:
    """The ids of its versions that scoring or decision records need, each with a sentence that says so."""
    own = select(DatasetVersion.id).filter_by(dataset_id=dataset.id)
    reasons = versions_in_records(session, session.scalars(own).all())
    fitted = select(JoinedVersion.version_id, Snapshot).join(Snapshot, Snapshot.job_id == JoinedVersion.job_id)
    for version_id, snapshot in session.execute(fitted.where(JoinedVersion.version_id.in_(own))).all():
        model, loaded = session.get_one(Model, snapshot.model_id), load(session, snapshot)
        series = [join for join in loaded.model.spec.joins if join.time and join.dataset == dataset.name]
        if series:
            reasons[version_id] = f"Snapshot {snapshot.version} of model {model.name!r} checks later versions by it."
        if (live := snapshots.last_promotion(session, model)) and live.snapshot_id == snapshot.id:
            for version in choose(session, loaded, series, None)[0]:
                reasons[version.id] = f"The live scores of model {model.name!r} read this version."
    return reasons


def load(session: Session, snapshot: Snapshot) -> LoadedSnapshot:
    """For work outside a scoring request, which has the cache of snapshots."""
    return LoadedSnapshot.of(session.get_one(Model, snapshot.model_id), snapshot, unpack(snapshot.content))


def _fault(session: Session, snapshot: LoadedSnapshot, join: Join, version: DatasetVersion) -> Notice | None:
    key = snapshot.id, version.id, version.version, version.content_hash, snapshot.alarm_limits
    try:
        return _faults[key]
    except KeyError:
        pass
    # All the requests that meet a new version wait for one check of it.
    with _checking:
        if key not in _faults:
            if len(_faults) >= _FAULTS_KEPT:
                _faults.clear()
            _faults[key] = _check(session, snapshot, join, version)
        return _faults[key]


def _check(session: Session, snapshot: LoadedSnapshot, join: Join, version: DatasetVersion) -> Notice | None:
    fitted = store.pinned(session, job_id=snapshot.job_id)
    trusted = next((each for each in fitted if each.dataset_id == version.dataset_id), version)
    if trusted.id == version.id:
        return None
    try:
        new, old = (store.read(session, [each], spec=snapshot.model.spec)[0] for each in (version, trusted))
        check_series(snapshot.model, join, new[join.dataset], old[join.dataset], snapshot.alarm_limits)
    except (InputError, NotFoundError) as error:
        if join.key and join.key == snapshot.model.spec.data.subject:
            # The details would carry other subjects' cells into every answer and record.
            return Notice(error.code, f"Its fault is `{error.code}`; a request that pins it gets the details.")
        return Notice(error.code, error.detail)
    except (SQLAlchemyError, MemoryError, ConflictError):
        # These say nothing of the version, and will pass.
        raise
    except (Exception, PanicException) as error:
        # A file that finds a fault in a reader must not stop the scores either.
        log.error("fault", exc_info=error)
        return Notice("internal_error", "Riskcast failed to read it. The service's log has the details.")
    return None


def _passed_over(snapshot: LoadedSnapshot, latest: DatasetVersion, used: DatasetVersion, fault: Notice) -> Notice:
    detail = (
        f"Used version {used.version} of {used.dataset.name!r}, since snapshot {snapshot.version} cannot use version "
        f'{latest.version}. {fault.detail} To repair it, upload the corrected rows with `mode` "upsert" or, if a date '
        'or a key is wrong, the whole series with "replace".'
    )
    return Notice("series_passed_over", detail)
