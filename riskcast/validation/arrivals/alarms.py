"""What the comparison finds, its thresholds, and what it takes as known."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictFloat

from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.schema import Strict

AlarmKind = Literal[
    "missing_subjects",
    "changed_ids",
    "duplicated_subjects",
    "skipped_period",
    "repeated_period",
    "future_date",
    "lost_outcomes",
    "changed_units",
    "changed_values",
    "swapped_columns",
    "blank_column",
    "constant_column",
    "stale_column",
    "series_jump",
]


@dataclass(frozen=True)
class Alarm:
    """A sign that data arrived wrong. It holds counts and ratios, and no subject's id or value."""

    kind: AlarmKind
    detail: str
    column: str | None = None
    period: str | int | float | None = None
    """The first period that shows it. Null for a book with no calendar."""
    accepted: bool = False
    """Whether the live snapshot's data had it too, so that it holds nothing back."""

    def as_notice(self) -> Notice:
        return Notice("data_alarm", self.detail)


class AlarmThresholds(Strict):
    check_arrivals: StrictBool = True
    """Whether new data are compared with the earlier data, at upload and before promotion."""
    ignored_alarms: Annotated[tuple[AlarmKind, ...], Field(max_length=50)] = ()
    """The kinds of alarm that are never raised."""
    largest_missing_share: Annotated[StrictFloat, Field(ge=0, le=1)] = 0.05
    """Of one period's open subjects, those that may have no row in the next, beyond what is usual."""
    largest_changed_share: Annotated[StrictFloat, Field(ge=0, le=1)] = 0.2
    """Of the subjects, those whose value in a column may jump or go blank in one period, beyond what is usual."""
    least_unit_factor: Annotated[StrictFloat, Field(ge=1.5, le=1e6)] = 5.0
    """A value that is multiplied or divided by this much has jumped."""


@dataclass(frozen=True)
class Trusted:
    """The data of the fit in use."""

    end: float | None
    """Where they end, if they are on the same clock as the new data."""
    alarms: Collection[Alarm] | None = None
    """Those that they raised, or None if they were not compared."""
    read: Callable[[], SurvivalData | None] = field(default=lambda: None)
    """Called only for a book with no calendar, whose new rows cannot be told by their dates."""

    @classmethod
    def of(
        cls, live: FittedModel, spec: Spec, alarms: Collection[Alarm] | None, read: Callable[[], SurvivalData | None]
    ) -> Self:
        """For new data that `spec` reads."""
        same_clock = (live.spec.dated, live.spec.on_calendar) == (spec.dated, spec.on_calendar)
        return cls(live.data.latest_time if same_clock else None, alarms, read)
