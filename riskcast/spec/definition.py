"""A model's definition: its data, causes, covariates and joins."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from riskcast.errors import list_some, quote
from riskcast.spec.causes import Cause, Rule
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import Covariate, without_shape
from riskcast.spec.grades import MasterScale
from riskcast.spec.options import Method, Options
from riskcast.spec.schema import WHOLE, Strict, error_message
from riskcast.spec.tables import Data, Join

LONGEST_HORIZON = 600
INTERCEPT = "intercept"
_PERIODS_IN_A_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4, "year": 1}

CalendarPeriod = Literal["day", "week", "month", "quarter", "year"]
Period = Annotated[
    CalendarPeriod | Annotated[StrictFloat, Field(ge=1e-100)],
    error_message('use a positive number, or "day", "week", "month", "quarter" or "year" for dates'),
]


class Spec(Strict):
    """A model's definition.

    Parameters
    ----------
    method : {"forward_intensity", "joint"}, default "forward_intensity"
        A regression for each period ahead, or a joint model of the hazards and the covariates' paths.
    dataset : str, optional
        The service's name for the data; the library ignores it.
    data : mapping
        The columns of the `subject`, the `time` and the `status`, the `active_codes`, and how the rows are laid out.
    event : mapping
        The outcome to predict: its `name`, and its status `codes`, the rules for `when` it happens, or its `time`.
    exits : sequence of mappings, optional
        The competing risks, such as payoff, each in the same form.
    period : float or {"day", "week", "month", "quarter", "year"}
        A number in the units of `time`, or a calendar unit for dates.
    horizon : int
        How many periods ahead the model predicts, from 1 to 600.
    covariates : sequence of mappings, optional
        Each input's `column` and `kind`, with any transform, window, lag or spline.
    joins : sequence of mappings, optional
        Other tables that give columns, by subject or as a series.
    options : mapping, optional
        How the model is fitted.
    master_scale : mapping, optional
        The `grades`, each with a `name` and the PD that it runs `up_to`, and optionally the `horizon` of that PD.

    Raises
    ------
    pydantic.ValidationError
        If a field is unknown or invalid. Given a mapping, `fit` raises `InputError` in its place.

    Examples
    --------
    >>> riskcast.Spec(**examples.pbc_spec() | {"exits": [], "covariates": [{"column": "age", "lag": 0}]})
    Spec(dataset='pbc', data={'subject': 'id', ...}, event={'name': 'death', 'codes': ['2']}, period=182.625,
         horizon=4, covariates=[{'column': 'age'}])
    """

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
    joins: tuple[Join, ...] = Field(default=(), max_length=10)
    options: Options = Options()
    master_scale: MasterScale | None = None
    """With one, each score has a grade, and a backtest reports on each grade."""

    @property
    def causes(self) -> tuple[Cause, ...]:
        return (self.event, *self.exits)

    @property
    def rates(self) -> list[str]:
        """The names of the causes, and of a joint model's count."""
        return [cause.name for cause in self.causes] + [each.label for each in self.following("count")]

    def series_of(self, column: str | None) -> Join | None:
        """The joined series that gives a column, if one does.

        Parameters
        ----------
        column : str or None
            The column's name.

        Returns
        -------
        Join or None
            None for a column of the main table, or of a table of subjects.

        Examples
        --------
        >>> joins = [{"dataset": "economy", "time": "month", "columns": ["unemployment"]}]
        >>> riskcast.Spec(**examples.loan_spec(), joins=joins).series_of("unemployment").dataset
        'economy'
        """
        return next((join for join in self.joins if join.time and column in join.columns), None)

    def following(self, process: str) -> tuple[Covariate, ...]:
        """The covariates that follow a process.

        Parameters
        ----------
        process : str
            As a covariate names it, such as "markov".

        Returns
        -------
        tuple of Covariate
            In the spec's order.

        Examples
        --------
        >>> [each.label for each in riskcast.Spec(**examples.late_payments_spec()).following("count")]
        ['late_payments']
        """
        return tuple(each for each in self.covariates if (each.process or "constant") == process)

    @cached_property
    def dated(self) -> bool:
        return isinstance(self.period, str)

    @cached_property
    def on_calendar(self) -> bool:
        return self.data.clock == "calendar" if self.data.clock else self.dated

    @property
    def has_shapes(self) -> bool:
        """Whether any covariate asks for the penalised model."""
        return any((each.shape or each.monotone) and not each.moves for each in self.covariates)

    @property
    def follows_cycle(self) -> bool:
        """Whether a fit looks for a credit cycle."""
        return self.on_calendar and self.options.shock == "auto"

    @cached_property
    def counts_from_zero(self) -> bool:
        """Whether time 0 is every subject's origin."""
        return self.data.origin is None and not self.dated and not self.on_calendar

    @cached_property
    def counts_from_first_row(self) -> bool:
        """Whether each subject's first row stands in for its origin."""
        return self.data.origin is None and not self.counts_from_zero

    @cached_property
    def grade_horizon(self) -> int:
        """Of the PD that a master scale grades."""
        stated = self.master_scale and self.master_scale.horizon
        return stated or min(_PERIODS_IN_A_YEAR.get(str(self.period), self.horizon), self.horizon)

    @cached_property
    def rules(self) -> tuple[tuple[Rule, ...], ...]:
        """By cause: all that can show it, its `codes` included."""
        return tuple(tuple(cause.rules(self.data.status)) for cause in self.causes)

    @cached_property
    def status_columns(self) -> tuple[str, ...]:
        """Those that the causes test."""
        tests = (test for rules in self.rules for rule in rules for test in (rule, *rule.provided))
        return tuple(dict.fromkeys(filter(None, (self.data.status, *(test.column for test in tests)))))

    @cached_property
    def end_columns(self) -> tuple[str, ...]:
        """Those that say when a history ends. With none, it ends at the time of one of its rows."""
        return tuple(dict.fromkeys(filter(None, (self.data.end_time, *(cause.time for cause in self.causes)))))

    @cached_property
    def has_visits(self) -> bool:
        """Whether subjects are watched between their rows. On a tape, outcomes show only on the rows."""
        return bool(self.data.end_time) or all(cause.time for cause in self.causes)

    @cached_property
    def outcome_columns(self) -> tuple[str, ...]:
        """Those that can show that a cause has happened."""
        return (*self.status_columns, *(cause.time for cause in self.causes if cause.time))

    @cached_property
    def columns(self) -> frozenset[str]:
        """Those that are read of a subject, from whichever table."""
        data = self.data
        names = [data.subject, data.time, data.origin, data.weight, *self.status_columns, *self.end_columns]
        names += [covariate.column for covariate in self.covariates] + [join.key for join in self.joins]
        return frozenset(filter(None, (*names, *(data.wide.columns if data.wide else ()))))

    @property
    def number_columns(self) -> frozenset[str]:
        """Those that are read as numbers and in no other way."""
        data, times = self.data, {self.data.time, self.data.origin, *self.end_columns}
        others = {
            data.subject,
            *self.status_columns,
            *(join.key for join in self.joins),
            *(times if self.dated else ()),
        }
        others |= {*(data.wide.columns if data.wide else ()), *(times if data.missing_times else ())}
        kinds = ("category", "time_to_maturity") if self.dated else ("category",)
        return self.columns - others - {each.column for each in self.covariates if each.kind in kinds or each.has_codes}

    @property
    def _hindsight_columns(self) -> set[str | None]:
        """A rule's column, such as months in arrears, may be a covariate if it holds at its row's own time."""
        data = self.data
        later = self.status_columns if data.status_lead or data.end_time else ()
        dated = (
            rule.column for cause, rules in zip(self.causes, self.rules, strict=True) if cause.time for rule in rules
        )
        return {data.status, data.weight, *(cause.status for cause in self.causes), *self.end_columns, *later, *dated}

    def __repr_args__(self) -> Iterable[tuple[str, object]]:
        """Only what differs from the defaults, written as `Spec` takes it."""
        return self.model_dump(mode="json", exclude_defaults=True).items()

    @model_validator(mode="before")
    @classmethod
    def _let_shapes_give_way(cls, fields: Any) -> Any:
        """Drafts say "shape": "auto" throughout, and must still take a method or an option that has no shapes."""
        if not isinstance(fields, Mapping) or not isinstance(covariates := fields.get("covariates"), list | tuple):
            return fields
        options = dict(given) if isinstance(given := fields.get("options"), Mapping | Options) else {}
        if fields.get("method") != "joint" and not _unshaped_options(options):
            return fields
        return {**fields, "covariates": list(map(without_shape, covariates))}

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if name := _repeated(self.rates):
            raise ValueError(f"two causes or counts are named {name}; rename one")
        if name := _repeated([INTERCEPT, *(covariate.label for covariate in self.covariates)]):
            raise ValueError(f"two terms are named {name}; give the covariate a `name` of its own")
        return self

    @model_validator(mode="after")
    def _check_causes(self) -> Self:
        data = self.data
        for cause in self.causes:
            if cause.codes and not (cause.status or data.status):
                raise ValueError(f"name the column of the `codes` of {quote(cause.name)} in `data.status`")
        for column in self.status_columns:
            lists = [data.active_codes] if column == data.status else []
            for rules in self.rules:
                lists.append(
                    tuple(code for rule in rules if rule.column == column and not rule.provided for code in rule.codes)
                )
            if code := _repeated([key for codes in lists for key in set(map(code_key, codes))]):
                raise ValueError(f"the status {code} is in two lists of codes; keep it in one")
        if data.time is None and not self.end_columns:
            raise ValueError("name the `time` column, the `end_time` column, or both, in `data`")
        if data.time is None and data.end_time is None and (undated := [each for each in self.causes if not each.time]):
            raise ValueError(f"give {quote(undated[0].name)} a `time`, or name the `data.end_time` column")
        if data.subject is None and not (self.end_columns or data.wide):
            raise ValueError("rows with no end of their own need a `data.subject` to say whose they are")
        if data.status_lead and self.end_columns:
            raise ValueError("`data.status_lead` and a cause's `time` both say when it happens; keep one")
        if data.entry == "last_row" and not (data.status_lead or self.end_columns):
            raise ValueError('after "entry": "last_row" nothing is seen; add `data.status_lead` or `data.end_time`')
        if data.cure_after and (self.event.time or not data.time or data.entry == "last_row"):
            raise ValueError("`data.cure_after` needs rows that each say whether the event holds")
        if self.method == "joint" and (data.cure_after or data.entry == "last_row"):
            raise ValueError('a joint model follows one whole history, so it takes no `cure_after` or "last_row"')
        return self

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        earlier: dict[str, Covariate] = {}
        for covariate in self.covariates:
            name = quote(covariate.label)
            for cause in (each for each in covariate.causes or () if each not in self.rates):
                rates = list_some(map(quote, self.rates), len(self.rates), 22)
                raise ValueError(f"the `causes` of {name} include {quote(cause)}; use some of {rates}")
            for factor in covariate.of or ():
                if factor not in earlier or earlier[factor].of:
                    raise ValueError(f"{name} needs a number or a category named {quote(factor)}; list one before it")
                if earlier[factor].moves:
                    raise ValueError(
                        f"an interaction multiplies only constants, and {quote(factor)} is not one; remove {name}"
                    )
            earlier[covariate.label] = covariate
        return self

    @model_validator(mode="after")
    def _check_joins(self) -> Self:
        data = self.data
        if name := _repeated([join.dataset for join in self.joins]):
            raise ValueError(f"table {name} is joined twice; list all its `columns` in one join")
        if name := _repeated([column for join in self.joins for column in join.columns]):
            raise ValueError(f"column {name} is joined twice; keep it in one list of `columns`")
        if any(name in join.columns for join in self.joins for name in (data.subject, data.time)):
            raise ValueError("`data.subject` and `data.time` are the main table's; remove them from `columns`")
        for join in self.joins:
            if join.key and join.key in self._hindsight_columns:
                raise ValueError(f"column {quote(join.key)} tells the outcome, so it cannot be a join's `key`")
        for name in (
            *self.end_columns,
            *self.status_columns,
            data.origin,
            data.weight,
            *(join.key for join in self.joins),
        ):
            if self.series_of(name):
                raise ValueError(f"a series gives only covariates; remove {quote(name)} from its `columns`")
        for covariate in self.covariates:
            allowed = ("external",) if self.method == "joint" else ("external", None)
            if self.series_of(covariate.column) and covariate.process not in allowed:
                name = quote(covariate.label)
                raise ValueError(f"{name} is a series; its `process` is `external` or, with forward intensity, none")
        return self

    @model_validator(mode="after")
    def _check_time(self) -> Self:
        data = self.data
        for covariate in self.covariates:
            if covariate.column is not None and covariate.column in self._hindsight_columns:
                raise ValueError(f"column {quote(covariate.column)} tells the outcome; remove it from `covariates`")
        needs_origin = data.time is None or data.entry == "origin"
        if needs_origin and self.counts_from_first_row:
            raise ValueError("on a calendar, time zero is not known; name its column in `data.origin`")
        if self.grade_horizon > self.horizon:
            raise ValueError("`master_scale.horizon` is past the model's `horizon`; shorten it, or lengthen that")
        steps = self.options.shared_steps
        if isinstance(steps, tuple) and (steps[:1] != (0,) or any(a >= b for a, b in pairwise((*steps, self.horizon)))):
            raise ValueError("`options.shared_steps` must start at 0, rise, and stay below `horizon`")
        return self

    @model_validator(mode="after")
    def _check_shapes(self) -> Self:
        for covariate in self.covariates:
            name = quote(covariate.label)
            if self.method != "forward_intensity" and covariate.monotone:
                raise ValueError(f'the `monotone` of {name} needs "method": "forward_intensity"; or use a `spline`')
            if covariate.kind == "time_to_maturity" and (self.method == "joint" or self.series_of(covariate.column)):
                raise ValueError(f"{name} needs forward intensity, and a column of each subject's own maturity")
            for other in self.covariates if covariate.monotone else ():
                if covariate.label in (other.of or ()) and other.acts_on(self.event.name):
                    raise ValueError(f"an interaction could reverse the monotone {name}; remove {quote(other.label)}")
        for field in _unshaped_options(dict(self.options)) if self.has_shapes else ():
            raise ValueError(f"with `monotone` the data choose the penalties; remove `options.{field}`")
        return self

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        self.options.check_for(self.method)
        if self.data.weight and self.options.estimator == "kernel":
            raise ValueError('the kernel estimator takes no `data.weight`; use "estimator": "conditional"')
        for covariate in self.covariates:
            name = quote(covariate.label)
            if self.method != "joint" and covariate.moves and not self.series_of(covariate.column):
                repair = ", or a series from one of the `joins`" if covariate.process == "external" else ""
                raise ValueError(f'the `process` of {name} needs "method": "joint"{repair}')
            for field in covariate.given("summary", "lag") if self.method == "joint" else ():
                repair = f"give it a `process` in place of a `{field}`"
                if covariate.moves:
                    repair = f"remove `{field}`, and work it into the column's values or times"
                raise ValueError(f"a joint model follows {name} itself; {repair}")
            if self.method == "joint" and covariate.kind == "time_since_origin":
                raise ValueError(f"a joint model's baselines already follow time since origin; remove {name}")
        if len(self.following("count")) > 1:
            raise ValueError("a joint model takes one `count`; add the counts up, or make the others `external`")
        return self


def _unshaped_options(options: Mapping[str, Any]) -> list[str]:
    """Those that are set, of the options that a model with shapes chooses for itself."""
    defaults = {name: Options.model_fields[name].default for name in ("penalty", "shared_steps", "covariance")}
    return [name for name, default in defaults.items() if options.get(name, default) != default]


def _repeated(names: list[str]) -> str | None:
    return next((quote(name) for name, count in Counter(names).items() if count > 1), None)
