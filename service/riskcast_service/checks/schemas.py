from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Query

from riskcast import Check, Suggestion
from riskcast.onboarding.questions import Answers
from riskcast.spec import DateOrder
from riskcast.spec.schema import Strict, validated
from riskcast_service.dependencies import Version

Column = Annotated[str | None, Query(description="The column with this role, if the guess is wrong")]


@dataclass(frozen=True)
class SuggestionQuery:
    event: Annotated[list[str] | None, Query(description="The statuses that mean the event")] = None
    exits: Annotated[list[str] | None, Query(description="Those that end a history in another way")] = None
    active: Annotated[list[str] | None, Query(description="Those that mean nothing has happened yet")] = None
    subject: Column = None
    time: Column = None
    end_time: Column = None
    status: Column = None
    origin: Column = None
    date_order: DateOrder | None = None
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
