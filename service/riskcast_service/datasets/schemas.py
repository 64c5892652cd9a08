from datetime import datetime
from typing import Literal, Self

from pydantic import BaseModel

from riskcast import Notice
from riskcast.io.reading import Reading
from riskcast_service.orm.datasets import DatasetVersion

Mode = Literal["replace", "append"]


class DatasetVersionView(BaseModel):
    dataset: str
    version: int
    mode: Mode
    rows: int
    """Those of the versions that it appends to included."""
    columns: list[str]
    read_as: Reading | None = None
    """How this version's own file was read; the earliest versions did not record it."""
    warnings: list[Notice]
    content_hash: str
    created_at: datetime

    @classmethod
    def of(cls, version: DatasetVersion) -> Self:
        return cls(
            dataset=version.dataset.name,
            version=version.version,
            mode="replace" if version.parent_id is None else "append",
            rows=version.rows,
            columns=version.columns,
            read_as=version.read_as,
            warnings=version.warnings,
            content_hash=version.content_hash,
            created_at=version.created_at,
        )


class DatasetView(BaseModel):
    name: str
    latest: DatasetVersionView | None
    created_at: datetime
