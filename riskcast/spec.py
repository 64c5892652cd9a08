"""What a model is. The HTTP API takes these same classes."""

from collections import Counter
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictFloat, StrictInt, model_validator

from riskcast.errors import quote
from riskcast.options import Method, Options
from riskcast.schema import WHOLE, Strict, or_say
from riskcast.tables.codes import code_key, code_text
from riskcast.tables.dates import DateOrder

LONGEST_HORIZON = 600
LONGEST_WINDOW = 400
INTERCEPT = "intercept"


def _as_code(value: Any) -> Any:
    return code_text(value) if isinstance(value, str | int | float) else value


Name = Annotated[str, Field(min_length=1, max_length=200)]
Code = Annotated[str, Field(max_length=200), BeforeValidator(_as_code, json_schema_input_type=str | float | bool)]
CalendarPeriod = Literal["day", "week", "month", "quarter", "year"]
Period = Annotated[
    CalendarPeriod | Annotated[StrictFloat, Field(ge=1e-100)],
    or_say('use a positive number, or "day", "week", "month", "quarter" or "year" for dates'),
]


class Data(Strict):
    """Which columns say who, when, and what happened."""

    subject: Name
    """The column of loan or patient ids."""
    time: Name | None = None
    """When a row's values held. Leave it out for one row of time-zero values per subject."""
    end_time: Name | None = None
    """When a row's status held, if not at `time`."""
    status: Name
    active_codes: tuple[Code, ...] = ()
    """The statuses that mean nothing has happened yet."""
    status_lead: Literal[0, 1] = 0
    """1 if a row's status tells what happens in the coming period."""
    clock: Literal["calendar", "age"] | None = None
    """By default `calendar` for dates and `age` for numbers."""
    origin: Name | None = None
    """The column of each subject's time zero."""
    entry: Literal["first_row", "origin"] = "first_row"
    """When a subject came under watch."""
    date_order: DateOrder | None = None
    """Settles dates such as 01/02/2024."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.time is None and self.end_time is None:
            raise ValueError("name the `time` column, the `end_time` column, or both")
        if self.status_lead and self.end_time:
            raise ValueError("`status_lead` and `end_time` both say when the status holds; keep one")
        if self.end_time is not None and self.end_time == self.time:
            raise ValueError("`time` and `end_time` are the same column; leave one out")
        return self


class Cause(Strict):
    """A way in which a history ends."""

    name: Name
    codes: tuple[Code, ...] = Field(min_length=1)


class Covariate(Strict):
    """One input of the model."""

    name: Name | None = None
    """By default the column's name."""
    column: Name | None = None
    kind: Literal["number", "category", "time_since_origin"] = "number"
    transform: Literal["log", "log1p"] | None = None
    """Applied to each value, before any summary."""
    summary: Literal["level", "trend"] | None = None
    """`level` is the mean over the window; `trend` is the value minus that mean."""
    window: Annotated[StrictInt, Field(ge=2, le=LONGEST_WINDOW), WHOLE] | None = None
    """In periods, counting the landmark itself."""
    reference: Code | None = None
    """The level of a category that the others are compared with; by default the commonest."""
    process: Literal["constant", "linear_mixed", "markov", "count", "external"] | None = None
    """How the value moves in a joint model; by default `constant`, which forward intensity takes too."""
    noise: StrictBool | None = None
    """Whether a `linear_mixed` path is measured with error; by default, if any subject's values are off a line."""
    correlated: StrictBool | None = None
    """Whether a `linear_mixed` path's intercept and slope are correlated; by default they are."""
    observed: Literal["at_end"] | None = None
    """`at_end` says that the column holds the value at the subject's end, even if every row repeats it."""

    @property
    def label(self) -> str:
        return self.name or self.column or self.kind

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.kind == "time_since_origin":
            if self.column or self.summary or self.process:
                raise ValueError("time since origin takes no `column`, `summary` or `process`")
            if self.transform == "log":
                raise ValueError('time since origin starts at 0, so use "log1p" rather than "log"')
        elif self.column is None:
            raise ValueError("name the covariate's `column`")
        if (self.summary is None) != (self.window is None):
            raise ValueError("give `summary` and `window` together")
        if self.kind == "category" and (self.transform or self.summary):
            raise ValueError("a category takes no `transform` or `summary`")
        if self.kind != "category" and self.reference is not None:
            raise ValueError('`reference` needs "kind": "category"')
        return self

    @model_validator(mode="after")
    def _check_process(self) -> Self:
        if self.kind == "category" and self.process not in (None, "constant"):
            raise ValueError("a category can only be `constant`; give a level that changes a 0/1 column of its own")
        if self.process != "linear_mixed" and (self.noise, self.correlated) != (None, None):
            raise ValueError('`noise` and `correlated` need "process": "linear_mixed"')
        if self.observed and self.process not in ("linear_mixed", "markov", "count"):
            raise ValueError("`observed` needs a `process` of `linear_mixed`, `markov` or `count`")
        if self.process == "count" and self.transform == "log":
            raise ValueError('a count starts at 0, so use "log1p" rather than "log"')
        return self


class Spec(Strict):
    """A model's definition."""

    method: Method = "forward_intensity"
    dataset: str | None = None
    """The service's name for the data; the library ignores it."""
    data: Data
    event: Cause
    exits: tuple[Cause, ...] = Field(default=(), max_length=20)
    """Other outcomes that end a history, such as payoff."""
    period: Period
    """A number in the units of `time`, or a calendar unit for dates."""
    horizon: Annotated[StrictInt, Field(ge=1, le=LONGEST_HORIZON), WHOLE]
    """How many periods ahead the model predicts."""
    covariates: tuple[Covariate, ...] = Field(default=(), max_length=300)
    options: Options = Options()

    @property
    def causes(self) -> tuple[Cause, ...]:
        return (self.event, *self.exits)

    def following(self, process: str) -> tuple[Covariate, ...]:
        """A joint model's covariates with this process."""
        return tuple(each for each in self.covariates if (each.process or "constant") == process)

    @property
    def dated(self) -> bool:
        return isinstance(self.period, str)

    @property
    def on_calendar(self) -> bool:
        return self.data.clock == "calendar" if self.data.clock else self.dated

    @property
    def counts_from_zero(self) -> bool:
        """Whether time 0 is every subject's origin."""
        return self.data.origin is None and not self.dated and not self.on_calendar

    @property
    def counts_from_first_row(self) -> bool:
        """Whether each subject's first row stands in for its origin."""
        return self.data.origin is None and not self.counts_from_zero

    @property
    def columns(self) -> frozenset[str]:
        data = self.data
        names = [data.subject, data.time, data.end_time, data.status, data.origin]
        return frozenset(filter(None, names + [covariate.column for covariate in self.covariates]))

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if name := _repeated([cause.name for cause in self.causes] + [each.label for each in self.following("count")]):
            raise ValueError(f"two causes or counts are named {name}; rename one")
        if name := _repeated([INTERCEPT, *(covariate.label for covariate in self.covariates)]):
            raise ValueError(f"two terms are named {name}; give the covariate a `name` of its own")
        lists = [self.data.active_codes, *(cause.codes for cause in self.causes)]
        if code := _repeated([key for codes in lists for key in set(map(code_key, codes))]):
            raise ValueError(f"the status {code} is in two lists of codes; keep it in one")
        return self

    @model_validator(mode="after")
    def _check_time(self) -> Self:
        data = self.data
        for covariate in self.covariates:
            if covariate.column is not None and covariate.column in (data.status, data.end_time):
                raise ValueError(f"column {quote(covariate.column)} tells the outcome; remove it from `covariates`")
        needs_origin = data.time is None or data.entry == "origin"
        if needs_origin and self.counts_from_first_row:
            raise ValueError("on a calendar, time zero is not known; name its column in `data.origin`")
        steps = self.options.shared_steps
        if isinstance(steps, tuple) and (steps[:1] != (0,) or any(a >= b for a, b in pairwise((*steps, self.horizon)))):
            raise ValueError("`options.shared_steps` must start at 0, rise, and stay below `horizon`")
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        self.options.check_for(self.method)
        for covariate in self.covariates:
            name = quote(covariate.label)
            if self.method != "joint" and covariate.process not in (None, "constant"):
                raise ValueError(f'the `process` of {name} needs "method": "joint"')
            if self.method == "joint" and covariate.summary:
                raise ValueError(f"a joint model follows {name} itself; give it a `process` in place of a `summary`")
            if self.method == "joint" and covariate.kind == "time_since_origin":
                raise ValueError(f"a joint model's baselines already follow time since origin; remove {name}")
        if len(self.following("count")) > 1:
            raise ValueError("a joint model takes one `count`; add the counts up, or make the others `external`")
        return self


def _repeated(names: list[str]) -> str | None:
    return next((quote(name) for name, count in Counter(names).items() if count > 1), None)
