"""The dataset versions that decision records keep from being deleted."""

from collections.abc import Collection

from sqlalchemy import select
from sqlalchemy.orm import Session

from riskcast_service.orm.models import Model
from riskcast_service.orm.records import RecordedRequest, RecordedVersion


def versions_in_records(session: Session, versions: Collection[int]) -> dict[int, str]:
    """Those of these ids that a record read, each with a sentence that says so."""
    readers = select(Model.name).join(RecordedRequest).join(RecordedVersion).limit(1)
    return {
        version: f"Decision records of model {name!r} read this data, which stays until they expire."
        for version in versions
        if (name := session.scalar(readers.where(RecordedVersion.version_id == version)))
    }
