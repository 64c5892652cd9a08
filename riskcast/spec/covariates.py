"""What a spec says of one input."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, StrictFloat, StrictInt, model_validator

from riskcast.spec.codes import code_text
from riskcast.spec.schema import WHOLE, Strict

LONGEST_WINDOW = 400

_FIELDS_OF_KIND = {
    "number": {
        "column",
        "transform",
        "summary",
        "window",
        "lag",
        "winsorise",
        "spline",
        "missing_flag",
        "missing_codes",
        "flag_codes",
        "unseen",
        "process",
        "shape",
        "monotone",
    },
    "category": {
        "shape",
        "column",
        "reference",
        "pool_below",
        "lag",
        "missing_flag",
        "missing_codes",
        "unseen",
        "process",
    },
    "time_since_origin": {"transform", "winsorise", "spline", "shape"},
    "time_to_maturity": {"column", "missing_flag", "shape"},
    "interaction": {"of"},
}


def _as_code(value: Any) -> Any:
    return code_text(value) if isinstance(value, str | int | float) else value


Name = Annotated[str, Field(min_length=1, max_length=200)]
Code = Annotated[str, Field(max_length=200), BeforeValidator(_as_code, json_schema_input_type=str | float | bool)]


class AdverseReason(Strict):
    """How a lender tells an applicant that a covariate counted against them."""

    code: Annotated[Code, Field(min_length=1)]
    """Covariates that share a code count as one reason."""
    text: Annotated[str, Field(min_length=1, max_length=500)]


class Covariate(Strict):
    """One input of the model."""

    name: Name | None = None
    """By default the column's name."""
    column: Name | None = None
    kind: Literal["number", "category", "time_since_origin", "time_to_maturity", "interaction"] = "number"
    """`time_to_maturity` is the periods from the landmark to the time in its `column`."""
    transform: Literal["log", "log1p"] | None = None
    """Applied to each value, before any summary."""
    summary: Literal["level", "trend"] | None = None
    """`level` is the mean over the window; `trend` is the value minus that mean."""
    window: Annotated[StrictInt, Field(ge=2, le=LONGEST_WINDOW), WHOLE] | None = None
    """In periods, counting the landmark itself."""
    lag: Annotated[StrictInt, Field(ge=0, le=LONGEST_WINDOW), WHOLE] = 0
    """Take the value, or its summary, as it stood this many periods before the landmark."""
    winsorise: Annotated[StrictFloat, Field(gt=0, le=0.25)] | None = None
    """Pull in this share of the values at each end: 0.01 cuts at the 1st and 99th percentiles of the fit."""
    spline: Annotated[StrictInt, Field(ge=2, le=10), WHOLE] | None = None
    """The degrees of freedom of a natural cubic spline."""
    shape: Literal["auto"] | None = None
    """`auto` lets the data choose a number's curve, shrink a category's levels, and find its interactions with other
    such covariates. A shaped `time_since_origin` or `time_to_maturity` is read at the outcome."""
    monotone: Literal["increasing", "decreasing"] | None = None
    """The event's hazard moves only this way with the covariate, at every step and whatever the other values are.
    It fixes the sign of an `external` series' effect."""
    missing_flag: StrictBool = False
    """Add a 0/1 term that is 1 where no value is known."""
    missing_codes: tuple[Code, ...] = Field(default=(), max_length=50)
    """Values that stand for a blank, such as 9999 or "unknown"."""
    flag_codes: tuple[Code, ...] = Field(default=(), max_length=50)
    """Codes in a column of numbers that mean something of their own, such as "RA". Each gets a 0/1 term."""
    unseen: Literal["refuse", "warn"] = "refuse"
    """What a score does with a level that the fit never saw, or with unlisted text among numbers. `warn` takes it as
    the commonest level or the median, with a warning. A category with `pool_below` always warns."""
    pool_below: Annotated[StrictFloat, Field(gt=0, lt=1)] | None = None
    """A category's levels with less than this share of the landmarks become one level, `other`."""
    of: Annotated[tuple[Name, ...], Field(min_length=2, max_length=2)] | None = None
    """The names of the two earlier covariates that an interaction multiplies."""
    causes: Annotated[tuple[Name, ...], Field(min_length=1, max_length=22)] | None = None
    """The causes whose rates use it; by default all."""
    reference: Code | None = None
    """The level of a category that the others are compared with; by default the commonest."""
    process: Literal["constant", "linear_mixed", "markov", "count", "external"] | None = None
    """How the value moves in a joint model; by default `constant`. Forward intensity takes `constant` too, and
    `external` for a joined series, which then acts in the period of the outcome and follows a `scenario`."""
    noise: StrictBool | None = None
    """Whether a `linear_mixed` path is measured with error; by default, if any subject's values are off a line."""
    correlated: StrictBool | None = None
    """Whether a `linear_mixed` path's intercept and slope are correlated; by default they are."""
    observed: Literal["at_end"] | None = None
    """`at_end` says that the column holds the value at the subject's end, even if every row repeats it."""
    reason: AdverseReason | None = None
    """The lender's code and wording, for when it is among a subject's adverse reasons. By default its name."""

    @cached_property
    def label(self) -> str:
        return self.name or self.column or ":".join(self.of or [self.kind])

    @property
    def has_codes(self) -> bool:
        """Whether a number's column may hold anything but numbers and blanks."""
        return bool(self.missing_codes or self.flag_codes) or self.unseen == "warn"

    @property
    def periods_read(self) -> int:
        """How far back it looks, counting the landmark itself."""
        return self.lag + (self.window or 1)

    @property
    def moves(self) -> bool:
        """Whether the model follows it past the landmark."""
        return self.process not in (None, "constant")

    def acts_on(self, cause: str) -> bool:
        return self.causes is None or cause in self.causes

    def given(self, *fields: str) -> list[str]:
        """Those of these fields that are not at their defaults."""
        return [field for field in fields if getattr(self, field) != Covariate.model_fields[field].default]

    @model_validator(mode="before")
    @classmethod
    def _let_shape_give_way(cls, fields: Any) -> Any:
        """Drafts say "shape": "auto" throughout, and must still take a curve that the user states, or a series."""
        if not isinstance(fields, Mapping):
            return fields
        stated = ("spline", "transform", "winsorise") if fields.get("kind") == "time_since_origin" else ("spline",)
        gives_way = fields.get("process") == "external" or any(fields.get(name) for name in stated)
        return without_shape(fields) if gives_way else fields

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        allowed = _FIELDS_OF_KIND[self.kind]
        for kind, fields in _FIELDS_OF_KIND.items():
            for field in self.given(*sorted(fields - allowed)):
                raise ValueError(f'"kind": "{self.kind}" takes no `{field}`; remove it, or use "kind": "{kind}"')
        if "column" in allowed and self.column is None:
            raise ValueError("name the covariate's `column`")
        if self.kind == "interaction" and self.of is None:
            raise ValueError("name the interaction's two covariates in `of`")
        if self.kind == "time_since_origin" and self.transform == "log":
            raise ValueError('time since origin starts at 0, so use "log1p" rather than "log"')
        if (self.summary is None) != (self.window is None):
            raise ValueError("give `summary` and `window` together")
        flagged = [code.casefold() for code in self.flag_codes]
        if "" in flagged or len({*flagged} - {code.casefold() for code in self.missing_codes}) < len(flagged):
            raise ValueError("list each of `flag_codes` once, with no blank and none of the `missing_codes`")
        return self

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.monotone and self.spline:
            raise ValueError('`monotone` cannot go with `spline`; "shape": "auto" gives a curve by itself')
        return self

    @model_validator(mode="after")
    def _check_process(self) -> Self:
        if self.kind == "category" and self.moves:
            raise ValueError("a category can only be `constant`; give a level that changes a 0/1 column of its own")
        if self.process != "linear_mixed" and (self.noise, self.correlated) != (None, None):
            raise ValueError('`noise` and `correlated` need "process": "linear_mixed"')
        if self.observed and self.process not in ("linear_mixed", "markov", "count"):
            raise ValueError("`observed` needs a `process` of `linear_mixed`, `markov` or `count`")
        for field in self.given("winsorise", "spline", "missing_flag", "flag_codes", "unseen") if self.moves else ():
            raise ValueError(
                f"a covariate that is `{self.process}` takes no `{field}`; remove it, or use a `transform`"
            )
        if self.process == "count" and self.transform == "log":
            raise ValueError('a count starts at 0, so use "log1p" rather than "log"')
        return self


def without_shape(covariate: Any) -> Any:
    """Of a covariate or its fields. Anything else is left for validation to refuse."""
    if isinstance(covariate, Covariate):
        return covariate.model_copy(update={"shape": None})
    return (
        {**covariate, "shape": None}
        if isinstance(covariate, Mapping) and covariate.get("shape") == "auto"
        else covariate
    )
