"""The options of scores, portfolios and backtests."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictFloat,
    StrictInt,
    StrictStr,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from riskcast.errors import InputError, Notice, quote
from riskcast.spec import LONGEST_HORIZON, Spec
from riskcast.spec.covariates import Name
from riskcast.spec.schema import WHOLE, Strict, error_message, validated

DEFAULT_DRAWS = 2000
MOST_DRAWS = 200_000
LARGEST_EXPOSURE = 1e18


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


class Series(Strict):
    name: Name
    """An `external` covariate's."""
    values: tuple[Annotated[StrictFloat, BeforeValidator(_as_builtin)], ...] = Field(
        min_length=1, max_length=LONGEST_HORIZON
    )
    """In the column's units, one period after the landmark, two periods after, and so on. The last carries on."""


def _as_list(scenario: Any) -> Any:
    if isinstance(scenario, Mapping):
        return [{"name": name, "values": values} for name, values in scenario.items()]
    return scenario


def _refuse_repeats(scenario: tuple[Series, ...]) -> tuple[Series, ...]:
    names = [series.name for series in scenario]
    if len(set(names)) < len(names):
        raise ValueError(f"{quote(max(names, key=names.count))} is given twice; keep one")
    return scenario


Scenario = Annotated[
    tuple[Series, ...], Field(max_length=300), BeforeValidator(_as_list), AfterValidator(_refuse_repeats)
]


def check_scenario(scenario: Scenario, spec: Spec) -> None:
    names = [each.label for each in spec.following("external")]
    for series in scenario:
        if series.name not in names:
            known = f"Use {', '.join(map(quote, names))}." if names else "The model has none; remove the `scenario`."
            raise InputError("invalid_request", f"{quote(series.name)} is not an `external` covariate. {known}")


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
    """For a joint model: how external series go on. By default they stay at their last value."""
    maturity: Name | None = None
    """The column of the time at which each subject's term ends. Its curves end there too."""
    cycle: CycleBasis = "current"
    """`current` gives point-in-time risk, from the credit cycle's state at the landmark. `long_run` gives
    through-the-cycle risk."""

    @property
    def columns(self) -> set[str]:
        """Those that the request names besides the spec's."""
        return {self.maturity} if self.maturity else set()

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


class Losses(Strict):
    """An event costs the exposure × the loss given default, discounted from the end of its period."""

    exposure: Annotated[
        Name | Annotated[StrictFloat, Field(ge=0, le=LARGEST_EXPOSURE)],
        error_message("name a column, or give an amount"),
    ]
    loss_given_default: Annotated[
        Name | Annotated[StrictFloat, Field(ge=0, le=1)], error_message("name a column, or give a share from 0 to 1")
    ]
    discount_rate: Annotated[StrictFloat, Field(gt=-0.5, le=1)] = 0
    """A year's, as a share: 0.05 is 5%."""
    periods_per_year: Annotated[StrictFloat, Field(ge=0.01, le=10**6)] | None = None
    """Needed with a `discount_rate` where times are numbers."""
    tail_level: Annotated[StrictFloat, Field(ge=0.5, le=0.9999)] = 0.99
    """Of the value at risk and the expected shortfall."""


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
        amounts = (self.losses.exposure, self.losses.loss_given_default) if self.losses else ()
        return {name for name in (self.maturity, self.segment, *amounts) if isinstance(name, str)}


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
