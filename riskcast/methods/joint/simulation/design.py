"""The true model of a simulation. Time is in periods, and every rate and slope is per period."""

from typing import Annotated, Literal, Self

from pydantic import Field, JsonValue, StrictBool, StrictFloat, StrictInt, model_validator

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
BaselineRate = Annotated[
    Size | Annotated[tuple[Size, ...], Field(min_length=1)], error_message("use a rate of 0 or more, or a list of them")
]


class Hazard(Strict):
    """The cause-specific hazard of the event or of a competing exit.

    Parameters
    ----------
    name : str
        The status that this cause gives a subject.
    rate : float or sequence of float
        The baseline hazard per period: one value, or one for each period, of which the last carries on.
    effects : dict of str to float, optional
        The log hazard ratio for one unit of each covariate, by name. A covariate that is left out has no effect.
    """

    name: Name
    rate: BaselineRate
    effects: dict[str, Number] = Field(default_factory=dict)


class Constant(Strict):
    """A covariate that is drawn once for each subject.

    Parameters
    ----------
    name : str
        The name of its column.
    process : "constant"
        Selects this kind of covariate.
    mean, sd : float, default 0 and 1
        The mean and standard deviation of its normal distribution.
    chance : float, optional
        If given, the covariate is 1 with this probability and otherwise 0, and `mean` and `sd` are not used.
    """

    name: Name
    process: Literal["constant"]
    mean: Number = 0
    sd: Size = 1
    chance: Chance | None = None


class External(Strict):
    """A known series that all subjects share, such as an interest rate.

    Parameters
    ----------
    name : str
        The name of its column.
    process : "external"
        Selects this kind of covariate.
    values : sequence of float
        One value for each period, and more of them than the design has `periods`. Each subject's origin falls at a
        random place in the series that leaves room for its follow-up.
    """

    name: Name
    process: Literal["external"]
    values: tuple[Number, ...]


class Internal(Strict):
    """A covariate that has a random path of its own for each subject, and is seen only when it is recorded."""

    name: Name
    observed: Literal["visits", "at_end"] = "visits"


class LinearMixed(Internal):
    """A covariate that follows a straight line, with a normal intercept and slope for each subject.

    Parameters
    ----------
    name : str
        The name of its column.
    process : "linear_mixed"
        Selects this kind of covariate.
    intercept_mean, intercept_sd : float, default 0 and 1
        The mean and standard deviation of the value at the origin.
    slope_mean : float, default 0
        The mean change per period.
    slope_sd : float
        The standard deviation of the change per period.
    correlation : float, default 0
        The correlation of the intercept and the slope.
    noise_sd : float, default 0
        The standard deviation of the measurement error. The hazards depend on the value without this error.
    observed : {"visits", "at_end"}, default "visits"
        Whether it is recorded at every visit, or only at the end of the history.
    """

    process: Literal["linear_mixed"]
    intercept_mean: Number = 0
    intercept_sd: Size = 1
    slope_mean: Number = 0
    slope_sd: Size
    correlation: Annotated[StrictFloat, Field(ge=-1, le=1)] = 0
    noise_sd: Size = 0


class Markov(Internal):
    """A covariate that follows a stationary, mean-reverting (Ornstein-Uhlenbeck) process.

    Parameters
    ----------
    name : str
        The name of its column.
    process : "markov"
        Selects this kind of covariate.
    mean, sd : float, default 0 and 1
        The mean and standard deviation of its stationary distribution.
    reversion : float
        The rate of mean reversion. Values t periods apart have a correlation of exp(−reversion × t).
    observed : {"visits", "at_end"}, default "visits"
        Whether it is recorded at every visit, or only at the end of the history.
    """

    process: Literal["markov"]
    mean: Number = 0
    sd: Size = 1
    reversion: Size


class Count(Hazard, Internal):
    """A running total of recurrent events, such as missed payments. It starts at 0, and rises at most once a step.

    Parameters
    ----------
    name : str
        The name of its column.
    process : "count"
        Selects this kind of covariate.
    rate : float or sequence of float
        The baseline intensity per period: one value, or one for each period, of which the last carries on.
    effects : dict of str to float, optional
        The log intensity ratio for one unit of each covariate, by name. A covariate that is left out has no effect.
    observed : {"visits", "at_end"}, default "visits"
        Whether it is recorded at every visit, or only at the end of the history.
    """

    process: Literal["count"]


class Design(Strict):
    """A joint model with known parameters, and how its subjects are observed. `simulate` draws data from it.

    Time is in periods since a subject's origin, and every rate and slope is per period. Each hazard and covariate can
    be given as a dict.

    Parameters
    ----------
    periods : int
        The length of follow-up. A subject that is still active this long after its origin is censored.
    event : Hazard or dict
        The hazard of the event: its `name`, its baseline `rate` (one value, or one for each period) and its `effects`,
        which are log hazard ratios by covariate.
    exits : sequence of Hazard or dict, optional
        The hazards of the competing risks, in the same form.
    covariates : sequence of dict, optional
        Each has a `name`, a `process`, and the parameters of that process:

        - "constant": `mean` and `sd` for a normal covariate, or `chance` for a binary one.
        - "external": the `values` of a series that all subjects share, one for each period.
        - "linear_mixed": `intercept_mean`, `intercept_sd`, `slope_mean`, `slope_sd`, `correlation` and `noise_sd`.
        - "markov": `mean`, `sd` and the rate of `reversion` to the mean.
        - "count": the `rate` and `effects` of recurrent events. A design can have one count.

        The last three also take `observed`, which is "visits" (the default) or "at_end".
    steps_per_period : int, default 1
        The number of steps in a period. Hazards are constant within a step, and a count rises at most once in it.
    exact_times : bool, default False
        Whether an outcome has its exact time. Otherwise it is dated at the end of its period.
    visit_chance : float, default 1
        The probability that a subject is seen at the start of a period. It is always seen at its entry and its end.
    dropout_chance : float, default 0
        The probability that a subject is censored at the end of a period.
    latest_entry : int, default 0
        For left truncation: each subject enters at a random whole period from 0 to this. A subject whose outcome comes
        before its entry is never observed.
    censored_unseen : bool, default False
        Whether covariates that are observed only at the end are blank for censored subjects.

    Examples
    --------
    >>> design = riskcast.Design(
    ...     periods=12,
    ...     event={"name": "default", "rate": 0.02, "effects": {"missed": 0.4}},
    ...     exits=[{"name": "payoff", "rate": 0.03}],
    ...     covariates=[{"name": "missed", "process": "count", "rate": 0.1, "observed": "at_end"}],
    ... )
    >>> [cause.name for cause in design.causes]
    ['default', 'payoff']
    >>> riskcast.simulate(design, 50).columns
    ['id', 'time', 'status', 'missed']
    """

    periods: Annotated[Periods, Field(ge=1)]
    event: Hazard
    exits: tuple[Hazard, ...] = Field(default=(), max_length=20)
    covariates: tuple[
        Annotated[Constant | External | LinearMixed | Markov | Count, Field(discriminator="process")], ...
    ] = Field(default=(), max_length=300)
    steps_per_period: Annotated[StrictInt, Field(ge=1, le=MOST_STEPS_PER_PERIOD), WHOLE] = 1
    exact_times: StrictBool = False
    visit_chance: Chance = 1
    dropout_chance: Chance = 0
    latest_entry: Periods = 0
    censored_unseen: StrictBool = False

    @property
    def causes(self) -> tuple[Hazard, ...]:
        """The event, and then the exits."""
        return (self.event, *self.exits)

    @property
    def counts(self) -> tuple[Count, ...]:
        """The covariates that are counts, of which there is at most one."""
        return tuple(each for each in self.covariates if isinstance(each, Count))

    def spec(self) -> dict[str, JsonValue]:
        """The spec that fits this model to data simulated from it.

        Returns
        -------
        dict
            A new spec for `riskcast.fit`, which you can edit first.

        Examples
        --------
        >>> design = riskcast.Design(periods=12, event={"name": "default", "rate": 0.02})
        >>> spec = design.spec()
        >>> spec["method"], spec["horizon"], spec["event"]
        ('joint', 12, {'name': 'default', 'codes': ['default']})
        """
        covariates: list[JsonValue] = []
        for each in self.covariates:
            covariate: dict[str, JsonValue] = {"column": each.name, "process": each.process}
            if isinstance(each, LinearMixed):
                covariate |= {"noise": each.noise_sd > 0, "correlated": each.correlation != 0}
            covariates.append(covariate)
        causes: list[JsonValue] = [{"name": cause.name, "codes": [cause.name]} for cause in self.causes]
        return {
            "method": "joint",
            "data": {"subject": "id", "time": "time", "status": "status", "active_codes": [ACTIVE_STATUS]},
            "event": causes[0],
            "exits": causes[1:],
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
