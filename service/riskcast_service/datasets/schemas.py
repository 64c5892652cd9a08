from collections.abc import Sequence
from datetime import UTC, date, datetime, time
from typing import Annotated, Literal, Self

from pydantic import BaseModel, Field, StrictBool, StrictInt

from riskcast import Notice
from riskcast.io.reading import Reading
from riskcast.spec.schema import WHOLE, Strict
from riskcast_service.arrivals.schemas import ModelReport
from riskcast_service.orm.datasets import DatasetVersion

Mode = Literal["replace", "append", "upsert", "remove"]


class DatasetVersionView(BaseModel):
    dataset: str
    version: int
    mode: Literal[Mode, "erase"]
    """An `erase` version marks an erasure, and has the rows of the version before it."""
    key: list[str] | None = None
    """The columns by which an upsert or a removal matched rows."""
    rows: int
    """Those of the versions that it builds on included."""
    added: int | None = None
    """The file's rows that replaced none. Like the next two, it is null if the version did not record it."""
    replaced: int | None = None
    """The file's rows that took the place of an earlier row."""
    removed: int | None = None
    """The earlier rows that went with none in their place."""
    columns: list[str]
    read_as: Reading | None = None
    """How this version's own file was read; the earliest versions did not record it."""
    warnings: list[Notice]
    models: list[ModelReport] = []
    """What each model that uses the dataset will make of this version, as found when it was uploaded."""
    content_hash: str
    created_at: datetime
    erased_at: datetime | None = None
    """When an erasure last took rows from it, and so changed its `rows` and `content_hash`."""
    pruned_at: datetime | None = None
    """If set, its rows can no longer be read."""

    @classmethod
    def of(cls, version: DatasetVersion, models: Sequence[ModelReport] = ()) -> Self:
        return cls(
            dataset=version.dataset.name,
            version=version.version,
            mode=version.mode or ("replace" if version.parent_id is None else "append"),
            key=version.key,
            rows=version.rows,
            added=version.added,
            replaced=version.replaced,
            removed=version.removed,
            columns=version.columns,
            read_as=version.read_as,
            warnings=version.warnings,
            models=list(models),
            content_hash=version.content_hash,
            created_at=version.created_at,
            erased_at=version.erased_at,
            pruned_at=version.pruned_at,
        )


class DatasetView(BaseModel):
    name: str
    latest: DatasetVersionView | None
    created_at: datetime


class PruneRequest(Strict):
    """With both `keep` and `before`, a version is pruned only if both allow it."""

    keep: Annotated[StrictInt, Field(ge=1, le=2**31 - 1), WHOLE] | None = None
    """How many of the newest versions to keep."""
    before: date | None = None
    """Versions that were uploaded on this day or later, in UTC, are kept."""
    dry_run: StrictBool = False
    """Say what would be pruned, and change nothing."""

    @property
    def cutoff(self) -> datetime | None:
        return datetime.combine(self.before, time(), UTC) if self.before else None


class KeptVersion(BaseModel):
    version: int
    reason: str


class PruneAnswer(BaseModel):
    dataset: str
    dry_run: bool
    pruned: list[int]
    kept: list[KeptVersion]
    """The versions that were old enough, but are still needed."""
    bytes_freed: int
    """An estimate. Rows that a kept version has are not freed, whichever version brought them."""
