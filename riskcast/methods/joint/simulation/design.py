"""What to simulate. Time is in periods, and every rate and slope is per period."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, StrictFloat, StrictInt, model_validator

from riskcast.errors import quote
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.covariates import Name
from riskcast.spec.options import MOST_STEPS_PER_PERIOD
from riskcast.spec.schema import WHOLE, Strict, error_message

ACTIVE_STATUS = "active"
OWN_COLUMNS = ("id", "time", "status")

Number = Annotated[StrictFloat, Field(ge=-1e12, le=1e12)]
Size = Annotated[StrictFloat, Field(ge=0, le=1e12)]
Chance = Annotated[StrictFloat, Field(ge=0, le=1)]
Periods = Annotated[StrictInt, Field(ge=0, le=10_000), WHOLE]
Rate = Annotated[
    Size | Annotated[tuple[Size, ...], Field(min_length=1)], error_message("use a rate of 0 or more, or a list of them")
]


class Hazard(Strict):
    name: Name
    rate: Rate
    """The baseline: one rate, or one for each period, of which the last carries on."""
    effects: dict[str, Number] = Field(default_factory=dict)
    """On the log rate, by covariate."""


class Constant(Strict):
    """Normal or, given a `chance`, 0 or 1."""

    name: Name
    process: Literal["constant"]
    mean: Number = 0
    sd: Size = 1
    chance: Chance | None = None


class External(Strict):
    """A series by period. Each subject's origin falls at a random place in it that leaves room for its follow-up."""

    name: Name
    process: Literal["external"]
    values: tuple[Number, ...]


class Hidden(Strict):
    name: Name
    observed: Literal["visits", "at_end"] = "visits"


class LinearMixed(Hidden):
    process: Literal["linear_mixed"]
    intercept_mean: Number = 0
    intercept_sd: Size = 1
    slope_mean: Number = 0
    slope_sd: Size
    correlation: Annotated[StrictFloat, Field(ge=-1, le=1)] = 0
    noise_sd: Size = 0


class Markov(Hidden):
    process: Literal["markov"]
    mean: Number = 0
    sd: Size = 1
    reversion: Size


class Count(Hazard, Hidden):
    process: Literal["count"]


class Design(Strict):
    """A joint model with its true parameters, and how its subjects are watched."""

    periods: Annotated[Periods, Field(ge=1)]
    """Whoever is active this long after its origin is censored."""
    event: Hazard
    exits: tuple[Hazard, ...] = Field(default=(), max_length=20)
    covariates: tuple[
        Annotated[Constant | External | LinearMixed | Markov | Count, Field(discriminator="process")], ...
    ] = Field(default=(), max_length=300)
    steps_per_period: Annotated[StrictInt, Field(ge=1, le=MOST_STEPS_PER_PERIOD), WHOLE] = 1
    exact_times: StrictBool = False
    """Whether outcomes are dated to the moment, and not to the end of their period."""
    visit_chance: Chance = 1
    """That a subject is seen at the start of a period. It is always seen at its entry and its end."""
    dropout_chance: Chance = 0
    """That a subject is censored at the end of a period."""
    latest_entry: Periods = 0
    """Subjects come under watch at any whole period up to this. Those that close first are never seen."""
    censored_unseen: StrictBool = False
    """Whether values seen only at the end are blank for censored subjects."""

    @property
    def causes(self) -> tuple[Hazard, ...]:
        return (self.event, *self.exits)

    @property
    def counts(self) -> tuple[Count, ...]:
        return tuple(each for each in self.covariates if isinstance(each, Count))

    def spec(self) -> dict[str, Any]:
        """The spec that fits this model to its simulated data."""
        covariates: list[dict[str, Any]] = []
        for each in self.covariates:
            covariates.append({"column": each.name, "process": each.process})
            if isinstance(each, LinearMixed):
                covariates[-1] |= {"noise": each.noise_sd > 0, "correlated": each.correlation != 0}
        event, *exits = ({"name": cause.name, "codes": [cause.name]} for cause in self.causes)
        return {
            "method": "joint",
            "data": {"subject": "id", "time": "time", "status": "status", "active_codes": [ACTIVE_STATUS]},
            "event": event,
            "exits": exits,
            "period": 1,
            "horizon": min(self.periods, LONGEST_HORIZON),
            "covariates": covariates,
            "options": {"steps_per_period": self.steps_per_period},
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        columns = [each.name for each in self.covariates]
        for names in ([*OWN_COLUMNS, *columns], [ACTIVE_STATUS, *(each.name for each in self.causes + self.counts)]):
            if taken := [name for at, name in enumerate(names) if name in names[:at]]:
                raise ValueError(f"the name {quote(taken[0])} is taken; choose another")
        if unknown := [name for each in self.causes + self.counts for name in each.effects if name not in columns]:
            raise ValueError(f"there is an effect of {quote(unknown[0])} but no such covariate; add it, or respell it")
        if len(self.counts) > 1:
            raise ValueError("a joint model takes one `count`; remove the others")
        if self.latest_entry >= self.periods:
            raise ValueError("`latest_entry` must be less than `periods`")
        for each in self.covariates:
            if isinstance(each, External) and len(each.values) <= self.periods:
                raise ValueError(f"{quote(each.name)} needs more `values` than there are `periods`")
        return self
