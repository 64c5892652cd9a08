"""What a spec says of its tables: which columns are which, and how their rows are laid out."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictFloat, StrictInt, StrictStr, model_validator

from riskcast.errors import quote
from riskcast.spec.covariates import LONGEST_WINDOW, Code, Name
from riskcast.spec.schema import WHOLE, Strict, error_message

LATEST = "latest"

DateOrder = Literal["day_first", "month_first", "year_first"]
Epoch = Literal["excel", "excel_1904", "sas", "stata", "r", "unix"]
Time = Annotated[StrictFloat | Annotated[StrictStr, Field(max_length=200)], error_message("use a number or a date")]
ColumnNames = Annotated[tuple[Name, ...], Field(max_length=2000)]


class Repeated(Strict):
    """One measure of a wide table."""

    name: Name
    """What the rest of the spec calls it."""
    columns: tuple[Name | None, ...] = Field(min_length=1, max_length=600)
    """Its column at each of the `times`, or null where it was not measured."""


class Wide(Strict):
    """A table with one row for each subject, and a column for each measure at each time."""

    times: tuple[Time, ...] = Field(min_length=1, max_length=600)
    """They become the column that `data.time` names."""
    measures: tuple[Repeated, ...] = Field(min_length=1, max_length=300)

    @property
    def columns(self) -> list[str]:
        return [name for measure in self.measures for name in measure.columns if name]

    @model_validator(mode="after")
    def _check_measures(self) -> Self:
        if len(set(self.times)) < len(self.times):
            raise ValueError("two of the `times` are the same; list each once")
        for measure in self.measures:
            if len(measure.columns) != len(self.times):
                raise ValueError(f"give {quote(measure.name)} one column, or null, for each of the `times`")
        if len({measure.name for measure in self.measures}) < len(self.measures):
            raise ValueError("two `measures` have one `name`; rename one")
        return self


class Data(Strict):
    """Which columns say who, when, and what happened."""

    subject: Name | None = None
    """The column of loan or patient ids. Leave it out if each row is a subject; its id is then its row's number."""
    time: Name | None = None
    """When a row's values held. Leave it out for one row of time-zero values per subject."""
    end_time: Name | None = None
    """When a row's status held, if not at `time`."""
    status: Name | None = None
    """The column of the causes' `codes`."""
    active_codes: tuple[Code, ...] = ()
    """The statuses that mean nothing has happened yet, in any column that the causes test."""
    status_lead: Literal[0, 1] = 0
    """1 if a row's status tells what happens in the coming period."""
    clock: Literal["calendar", "age"] | None = None
    """By default `calendar` for dates and `age` for numbers."""
    origin: Name | None = None
    """The column of each subject's time zero."""
    entry: Literal["first_row", "origin", "last_row"] = "first_row"
    """When a subject came under observation. Rows before then are only its past, and their statuses are not read."""
    date_order: DateOrder | None = None
    """Settles dates such as 01/02/2024."""
    weight: Name | None = None
    """The column of how many subjects each stands for, where some were sampled down."""
    as_of: Time | None = None
    """When the data were cut: an open subject with no end was followed until then, and nothing later counts.
    `latest` is the latest time in the data."""
    cure_after: Annotated[StrictInt, Field(ge=1, le=LONGEST_WINDOW), WHOLE] | None = None
    """After the event, a subject is at risk again once it has been active for this many periods in a row."""
    wide: Wide | None = None
    """How to unpivot a table that has a column for each time."""
    column_names: ColumnNames = ()
    """For a file with no header row: the names of its columns, in order."""
    epoch: Epoch | None = None
    """Whose count of days the dates are, if they are serial numbers."""
    missing_times: tuple[Code, ...] = Field(default=(), max_length=20)
    """Values that stand for no time, such as 9999-12-31, in any column of times."""

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.status_lead and self.end_time:
            raise ValueError("`status_lead` and `end_time` both say when the status holds; keep one")
        if self.end_time is not None and self.end_time == self.time:
            raise ValueError("`time` and `end_time` are the same column; leave one out")
        if self.wide and self.time is None:
            raise ValueError('give the `times` of a `wide` table a name in `time`, such as "month"')
        if self.entry == "last_row" and self.time is None:
            raise ValueError('"entry": "last_row" needs a `time` column')
        return self


class Join(Strict):
    """Another table: one row for each subject, or a series that is read as of each landmark."""

    dataset: Name
    columns: tuple[Name, ...] = Field(min_length=1, max_length=300)
    """Those that come from this table."""
    subject: Name | None = None
    """Its column of ids, if it has one row for each subject."""
    time: Name | None = None
    """Its column of times, if it is a series."""
    key: Name | None = None
    """A column, such as region, that says which rows of the series are a subject's. Both tables have it."""
    date_order: DateOrder | None = None
    """Settles a series' dates such as 01/02/2024. It seldom comes from the same source as the main table."""
    column_names: ColumnNames = ()
    """For a file with no header row: the names of its columns, in order."""
    epoch: Epoch | None = None
    """Whose count of days a series' dates are, if they are serial numbers."""

    @property
    def names(self) -> frozenset[str]:
        """Every column that is read."""
        return frozenset(filter(None, (*self.columns, self.subject, self.time, self.key)))

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.subject is None) == (self.time is None):
            raise ValueError("name either the table's `subject` column or, for a series, its `time` column")
        if (self.key or self.date_order) and not self.time:
            raise ValueError("`key` needs `time`, as does `date_order`; a table of subjects is joined on `subject`")
        return self
