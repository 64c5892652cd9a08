from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Query

from riskcast import Check, Suggestion
from riskcast.onboarding.answers import Answers, Entry, WideOrder
from riskcast.spec import DateOrder
from riskcast.spec.schema import Strict, validated
from riskcast.spec.tables import Epoch
from riskcast_service.dependencies import Version

Column = Annotated[str | None, Query(description="The column with this role, if the guess is wrong")]


@dataclass(frozen=True)
class SuggestionQuery:
    event: Annotated[
        list[str] | None, Query(description="The statuses, or rules such as `late>=3`, that mean the event")
    ] = None
    exits: Annotated[list[str] | None, Query(description="Those that end a history in another way")] = None
    active: Annotated[list[str] | None, Query(description="Those that mean nothing has happened yet")] = None
    subject: Column = None
    time: Column = None
    end_time: Column = None
    status: Column = None
    origin: Column = None
    date_order: DateOrder | None = None
    tables: Annotated[list[str] | None, Query(max_length=10, description="Other datasets to join")] = None
    as_of: Annotated[str | None, Query(description="When the data were cut, or `latest`")] = None
    epoch: Annotated[Epoch | None, Query(description="Whose count the dates are, if they are serial numbers")] = None
    entry: Annotated[Entry | None, Query(description="When each subject's time at risk begins")] = None
    cure_after: Annotated[int | None, Query(description="The good periods after which a subject is at risk again")] = (
        None
    )
    wide_order: Annotated[WideOrder | None, Query(description="Which way a wide table's periods run")] = None
    dataset_version: Annotated[int | None, Query(ge=1, lt=2**31, description="By default the latest")] = None

    def answers(self) -> Answers:
        given = {
            name: value for name, value in vars(self).items() if name in Answers.model_fields and value is not None
        }
        return validated(Answers, given, "invalid_request")


class CheckRequest(Strict):
    spec: dict[str, Any]
    """As for `PUT /models/{name}`. It need not be valid: its faults are part of the answer."""
    dataset_version: Version | None = None
    """By default the latest. A joined dataset is always read at its latest."""


@dataclass(frozen=True, kw_only=True)
class SuggestionAnswer(Suggestion):
    dataset: str
    dataset_version: int


@dataclass(frozen=True, kw_only=True)
class CheckAnswer(Check):
    dataset: str
    dataset_version: int
