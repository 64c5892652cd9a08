from typing import Self

from pydantic import BaseModel

from riskcast_service.orm.datasets import DatasetVersion


class JoinedView(BaseModel):
    """A joined dataset, as it was read."""

    dataset: str
    version: int
    content_hash: str

    @classmethod
    def of(cls, version: DatasetVersion) -> Self:
        return cls(dataset=version.dataset.name, version=version.version, content_hash=version.content_hash)
