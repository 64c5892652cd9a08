from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool, StrictInt

from riskcast import Notice
from riskcast.spec.schema import WHOLE, Strict
from riskcast_service.orm.models import Model
from riskcast_service.scoring.schemas import ScoreAnswer, SubjectScore

Source = Literal["api", "console"]


class Recording(Strict):
    enabled: StrictBool
    """Whether new scores are recorded. Records that exist are kept either way."""
    keep_days: Annotated[StrictInt, Field(ge=1, le=36_500), WHOLE] | None = None
    """How long every record of the model is kept. It is needed the first time, and otherwise stays as it is."""

    @classmethod
    def of(cls, model: Model) -> Self:
        return cls(enabled=bool(model.is_recording), keep_days=model.keep_records_days)


class RecordView(BaseModel):
    """One subject's part of a score."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    model: str
    subject: str | int
    request_id: str
    """The request's `X-Request-ID`. Callers choose it, so it may repeat."""
    actor: str
    source: Source
    package_version: str
    recorded_at: datetime
    expires_at: datetime
    request: dict[str, Any]
    """The body of a score for this subject alone, with its snapshot and versions pinned."""
    pasted: str | None
    """The text of a history that was pasted in the console, in place of the request's `subjects`."""
    answer: ScoreAnswer
    """As it was given, but for the other subjects."""


class StoredRows(BaseModel):
    dataset: str
    rows: list[dict[str, Any]]


class RecordDetail(RecordView):
    model_config = ConfigDict(use_attribute_docstrings=True)

    stored_rows: list[StoredRows]
    """Of a subject that was scored by its id: the columns that the model reads, at the versions that were used."""


class Replay(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    identical: bool
    """Whether all but the warnings is the same, to the last bit of every number."""
    largest_difference: float | None
    """Between any two numbers. Null if anything else differs, such as a grade."""
    recorded: SubjectScore
    replayed: SubjectScore
    warnings: list[Notice]
