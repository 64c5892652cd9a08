"""What a request says of exposures, losses, stages and overlays."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictFloat, TypeAdapter, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from riskcast.spec.covariates import Code, Name
from riskcast.spec.schema import Strict, error_message

LARGEST_EXPOSURE = 1e18

Amount = Annotated[
    Name | Annotated[StrictFloat, Field(ge=0, le=LARGEST_EXPOSURE)],
    error_message("name a column, or give an amount that is not negative"),
]
Share = Annotated[
    Name | Annotated[StrictFloat, Field(ge=0, le=1)],
    error_message("name a column, or give a share from 0 to 1, and not a percentage: 45% is 0.45"),
]
Rate = Annotated[
    Name | Annotated[StrictFloat, Field(gt=-0.5, le=1)],
    error_message("name a column, or give a year's rate of at most 1, and not a percentage: 5% is 0.05"),
]
_AMOUNT: TypeAdapter[str | float] = TypeAdapter(Amount)


class Exposure(Strict):
    """A balance that is repaid by the maturity, or a revolving line."""

    balance: Amount
    """At the landmark."""
    schedule: Literal["annuity", "linear", "bullet"] = "bullet"
    """Equal payments, equal repayments of principal, or none until the maturity."""
    rate: Rate | None = None
    """The year's interest rate, which an annuity needs. It is divided evenly among the year's periods."""
    limit: Amount | None = None
    """Of a revolving line."""
    conversion_factor: Share | None = None
    """The share of the undrawn limit that is drawn before a default."""

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.schedule == "annuity" and self.rate is None:
            raise ValueError("an annuity needs its interest `rate`")
        if (self.limit is None) != (self.conversion_factor is None):
            raise ValueError("give a revolving line's `limit` and `conversion_factor` together")
        if self.limit is not None and self.schedule != "bullet":
            raise ValueError("a revolving line has no `schedule`; remove that, or the `limit`")
        return self


def _by_form(given: Any, _: ValidatorFunctionWrapHandler) -> Any:
    """So that a complaint is about the form that was meant, and not about both."""
    return Exposure.model_validate(given) if isinstance(given, Mapping | Exposure) else _AMOUNT.validate_python(given)


class LossTerms(Strict):
    """An event costs the exposure × the loss given default, discounted from the end of its period."""

    exposure: Annotated[Amount | Exposure, WrapValidator(_by_form)]
    loss_given_default: Share
    discount_rate: Rate = Field(default=0, validate_default=True)
    """A year's, as a share: 0.05 is 5%."""
    periods_per_year: Annotated[StrictFloat, Field(ge=0.01, le=10**6)] | None = None
    """Needed with a rate where times are numbers."""

    @property
    def full_exposure(self) -> Exposure:
        return self.exposure if isinstance(self.exposure, Exposure) else Exposure(balance=self.exposure)

    @property
    def loss_columns(self) -> set[str]:
        own = self.full_exposure
        sources = (own.balance, own.rate, own.limit, own.conversion_factor, self.loss_given_default, self.discount_rate)
        return {name for name in sources if isinstance(name, str)}


class Losses(LossTerms):
    """What a portfolio's events cost."""

    tail_level: Annotated[StrictFloat, Field(ge=0.5, le=0.9999)] = 0.99
    """Of the value at risk and the expected shortfall."""


class Staging(Strict):
    """Stage 1 takes the loss of twelve months, stage 2 that of the remaining life, and stage 3 is in default."""

    relative: Annotated[StrictFloat, Field(gt=1, le=1000)] | None = None
    """Stage 2 needs a lifetime PD of over this many times what was expected at origination for the same life."""
    absolute: Annotated[StrictFloat, Field(ge=0, lt=1)] | None = None
    """Stage 2 needs it to have risen by over this much, too: 0.01 is one percentage point."""
    origination_pd: Name | None = None
    """A column of what was expected at origination. By default the model works it out from each loan's first row."""
    arrears: Name | None = None
    """A column of days or months past due."""
    backstop: Annotated[StrictFloat, Field(gt=0)] | None = None
    """A loan with at least these `arrears` is in stage 2, whatever its PD."""
    default_at: Annotated[StrictFloat, Field(gt=0)] | None = None
    """A loan with at least these `arrears` is in stage 3, as is one whose status shows the event."""

    @property
    def compares_pds(self) -> bool:
        return self.relative is not None or self.absolute is not None

    @model_validator(mode="after")
    def _check_rules(self) -> Self:
        if (self.arrears is None) != (self.backstop is None and self.default_at is None):
            raise ValueError("give the column of `arrears` together with a `backstop`, a `default_at`, or both")
        if not self.compares_pds and (self.origination_pd or self.arrears is None):
            raise ValueError("give a `relative` or an `absolute` threshold, or a `backstop` on `arrears`")
        if self.backstop and self.default_at and self.backstop >= self.default_at:
            raise ValueError("the `backstop` must be below `default_at`")
        return self


class Overlay(Strict):
    """A judgement on top of the model, which is shown apart from its figure."""

    name: Name
    multiplier: Annotated[StrictFloat, Field(ge=0, le=20)]
    """1.2 adds a fifth to the model's loss."""
    segment: Code | None = None
    """A value of the request's `segment` column; by default the whole book."""
