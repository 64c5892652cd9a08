from collections.abc import Iterable
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, Field

from riskcast.spec.schema import Strict
from riskcast_service.dependencies import Name, Version
from riskcast_service.orm.datasets import DatasetVersion


class JoinedView(BaseModel):
    """A joined dataset, as it was read."""

    dataset: str
    version: int
    content_hash: str

    @classmethod
    def of(cls, version: DatasetVersion) -> Self:
        return cls(dataset=version.dataset.name, version=version.version, content_hash=version.content_hash)


class JoinedPin(Strict):
    """The version of a joined dataset to read. No other is ever read in its place."""

    dataset: Name
    version: Version
    content_hash: str | None = Field(default=None, max_length=64)
    """If it is given, the version must still have it."""


def _refuse_repeats(pins: list[JoinedPin] | None) -> list[JoinedPin] | None:
    if pins and len({each.dataset for each in pins}) < len(pins):
        raise ValueError("a dataset is named twice; keep one")
    return pins


JoinedPins = Annotated[Annotated[list[JoinedPin], Field(max_length=20)] | None, AfterValidator(_refuse_repeats)]


def name_dataset(version: DatasetVersion) -> dict[str, Any]:
    """The fields by which an answer names the stored subjects that it read."""
    return {"dataset": version.dataset.name, "dataset_version": version.version, "dataset_hash": version.content_hash}


def name_inputs(version: DatasetVersion, joined: Iterable[DatasetVersion]) -> dict[str, Any]:
    return name_dataset(version) | {"joined": [JoinedView.of(each).model_dump() for each in joined]}
