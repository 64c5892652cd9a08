"""The options of scores, portfolios and backtests."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    StrictFloat,
    StrictInt,
    StrictStr,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from riskcast.errors import InputError, Notice
from riskcast.spec import LONGEST_HORIZON, Spec
from riskcast.spec.covariates import Name
from riskcast.spec.losses import Losses, LossTerms, Overlay, Staging
from riskcast.spec.scenarios import Scenario, Scenarios
from riskcast.spec.schema import WHOLE, Strict, error_message, validated

DEFAULT_DRAWS = 2000
MOST_DRAWS = 200_000


def _as_builtin(value: Any) -> Any:
    """Dates and NumPy scalars, as they come out of a frame."""
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


Landmark = date | datetime | float | str
LandmarkField = Annotated[
    StrictFloat | StrictStr, BeforeValidator(_as_builtin), error_message("use a number or a date")
]
Horizon = Annotated[StrictInt, Field(ge=1, le=LONGEST_HORIZON), WHOLE]
Level = Annotated[StrictFloat, Field(ge=0.01, le=0.9999)]
Seed = Annotated[StrictInt, Field(ge=0, lt=2**53), WHOLE]
Extra = Literal["rmrl", "bands", "exits", "future_count", "marginal", "reasons"]
IntervalScale = Literal["log_log", "symmetric"]
Tail = Literal["refuse", "flat"]
PortfolioMethod = Literal["auto", "resample", "analytic"]
CycleBasis = Literal["current", "long_run"]
Shock = Literal["auto", "none"]


class Seeded(Strict):
    seed: Seed = 0


def _uncopied(rows: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    """Pydantic would copy every row, which for one subject takes longer than reading the rows does."""
    return rows if type(rows) is list and set(map(type, rows)) == {dict} else validate(rows)


class Subject(Strict):
    id: Annotated[StrictStr | StrictInt, WHOLE, error_message("use text or a whole number")]
    history: Annotated[list[dict[str, Any]], Field(min_length=1, fail_fast=True), WrapValidator(_uncopied)]
    """Rows with the dataset's own column names, in any order. No status is needed."""
    landmark: LandmarkField | None = None
    """The time to predict from; by default the last row's. Later rows are never read."""
    scenario: Scenario = ()
    """This subject's own, for the series that it names."""


SubjectList = Sequence[Mapping[str, object] | Subject]


class Subjects(Strict):
    subjects: list[Subject] = Field(min_length=1)


def as_subjects(given: Sequence[Any]) -> Sequence[Subject]:
    """The service has validated its own already."""
    if set(map(type, given)) == {Subject}:
        return given
    return validated(Subjects, {"subjects": given}, "invalid_request").subjects


class PeriodsLeft(Strict):
    periods_left: Name
    """A column of how many periods each subject has left at its landmark."""


Maturity = Annotated[
    Name | Horizon | PeriodsLeft,
    error_message(f'name a column of times, or give {{"periods_left": column}} or a count up to {LONGEST_HORIZON}'),
]


class PredictionOptions(Strict):
    """The options that scores and portfolios share."""

    landmark: LandmarkField | None = None
    """The time to predict from, for subjects that do not give their own."""
    horizons: tuple[Horizon, ...] | None = Field(default=None, min_length=1, max_length=LONGEST_HORIZON)
    """In periods; by default all that were fitted."""
    level: Level = 0.95
    tail: Tail = "refuse"
    """`flat` allows horizons past the fitted one by carrying on at the last fitted rates."""
    scenario: Scenario = ()
    """How the `external` series go on after the landmark."""
    scenarios: Scenarios = ()
    """Several such futures, with their weights. The answer gives each, and the weighted whole."""
    maturity: Maturity | None = None
    """The column of the time at which each subject's term ends, or the periods left. Its curves end there too."""
    cycle: CycleBasis = "current"
    """`current` gives point-in-time risk, from the credit cycle's state at the landmark. `long_run` gives
    through-the-cycle risk."""

    @property
    def columns(self) -> set[str]:
        """Those that the request names besides the spec's."""
        source = self.maturity.periods_left if isinstance(self.maturity, PeriodsLeft) else self.maturity
        return {source} if isinstance(source, str) else set()

    def horizons_within(self, spec: Spec, observed: int) -> tuple[tuple[int, ...], list[Notice]]:
        """`observed` is how many steps had anyone at risk in the fit."""
        fitted = spec.horizon
        horizons = self.horizons or tuple(range(1, fitted + 1))
        longest = max(horizons)
        notices = []
        if longest > fitted and self.tail == "refuse":
            detail = (
                f"Horizon {longest} is past the fitted horizon of {fitted}. Ask for at most {fitted}, refit "
                'with a longer `horizon`, or set "tail": "flat" to carry on at the last fitted rates.'
            )
            raise InputError("horizon_too_long", detail)
        if longest > fitted and spec.method != "joint":
            notices.append(Notice("flat_tail", f"Past horizon {fitted}, the last fitted rates carry on."))
        if longest > observed < fitted:
            detail = f"The fit followed no subject for over {observed} periods; later horizons are an extrapolation."
            notices.append(Notice("extrapolation", detail))
        return horizons, notices

    def reach(self, horizons: tuple[int, ...], fitted: int) -> int:
        """How far ahead the curves must be worked out."""
        return max(horizons)


class ScoreOptions(PredictionOptions):
    include: tuple[Extra, ...] = Field(default=(), max_length=20)
    interval: IntervalScale = "log_log"
    """`symmetric` is estimate ± z × standard error, cut off at 0 and 1."""

    def reach(self, horizons: tuple[int, ...], fitted: int) -> int:
        """A band spans the whole fitted horizon, so that it does not depend on which horizons are requested."""
        return max(*horizons, fitted if "bands" in self.include else 1)


class PortfolioOptions(PredictionOptions, Seeded):
    method: PortfolioMethod = "auto"
    draws: Annotated[StrictInt, Field(ge=100, le=MOST_DRAWS), WHOLE] = DEFAULT_DRAWS
    shock: Shock = "auto"
    """`auto` allows for the credit cycle's future; `none` takes subjects as independent about its centre."""
    quantiles: tuple[Annotated[StrictFloat, Field(ge=0.0001, le=0.9999)], ...] = Field(default=(), max_length=100)
    segment: Name | None = None
    """A column by which to break the answer down."""
    losses: Losses | None = None

    @property
    def columns(self) -> set[str]:
        return super().columns.union(filter(None, [self.segment]), self.losses.loss_columns if self.losses else ())


class ExpectedLossOptions(PredictionOptions, LossTerms):
    horizons: SkipJsonSchema[None] = None
    tail: SkipJsonSchema[Literal["flat"]] = "flat"
    """A loan's life runs past the fitted horizon."""
    staging: Staging | None = None
    """Without it, every loan takes its lifetime loss."""
    segment: Name | None = None
    """A column by which to break the totals down."""
    overlays: tuple[Overlay, ...] = Field(default=(), max_length=100)

    @property
    def columns(self) -> set[str]:
        staged = (self.staging.arrears, self.staging.origination_pd) if self.staging else ()
        return super().columns.union(filter(None, (self.segment, *staged)), self.loss_columns)

    @model_validator(mode="after")
    def _check_overlays(self) -> Self:
        if self.segment is None and any(each.segment is not None for each in self.overlays):
            raise ValueError("an overlay on a segment needs the `segment` column")
        return self


class BacktestOptions(Seeded):
    design: Literal["auto", "held_out"] = "auto"
    """`auto` rolls through a calendar, and holds subjects out on an age clock."""
    landmarks: tuple[LandmarkField, ...] | None = Field(default=None, min_length=1, max_length=240)
    """By default up to 24 over the last two thirds of a calendar, or 8 for held-out subjects."""
    horizons: tuple[Horizon, ...] | None = Field(default=None, min_length=1, max_length=12)
    """By default 1, and a quarter, half and all of the spec's."""
    level: Level = 0.95
    folds: Annotated[StrictInt, Field(ge=2, le=20), WHOLE] = 5
    risk_groups: Annotated[StrictInt, Field(ge=1, le=50), WHOLE] = 10
    segment: Name | None = None
    """A column by which to break the results down."""
    compare_with: Spec | None = None
    """Another spec to put through the same trials. It has the same `data`, `period`, event and exits."""

    @property
    def columns(self) -> set[str]:
        """Those that the request reads besides the spec's, from whichever table."""
        names = {self.segment} if self.segment else set()
        if other := self.compare_with:
            names = names.union(other.columns, *(join.names for join in other.joins))
        return names

    def with_all_joins(self, spec: Spec) -> Spec:
        """A spec to read the tables by, which also joins those that only the other spec does."""
        joins = (*spec.joins, *(self.compare_with.joins if self.compare_with else ()))
        first_of_each = {join.dataset: join for join in reversed(joins)}
        return spec.model_copy(update={"joins": tuple(reversed(first_of_each.values()))})
