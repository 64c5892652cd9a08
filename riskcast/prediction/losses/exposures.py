"""What each subject's event would cost in each period ahead."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from riskcast.data.clock import Clock
from riskcast.data.rows import Rows
from riskcast.errors import InputError, Notice
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.prediction.request_columns import amounts, exposure_notices
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.losses import LARGEST_EXPOSURE, LossTerms

_AS_SHARE = "Write 45% as 0.45, or with its sign."
_AS_RATE = "These look like percentages: write 5% as 0.05, or with its sign."
_NOT_NEGATIVE = "Give a credit balance as 0."
_MOST_YEARS_DISCOUNTED = 100
# Below this the annuity formula is the straight line, to within rounding.
_LEAST_INTEREST = 1e-12


def periods_per_year(clock: Clock, terms: LossTerms) -> float | None:
    if clock.periods_per_year and terms.periods_per_year not in (None, clock.periods_per_year):
        raise InputError("invalid_request", "The model's dates give the length of a year. Remove `periods_per_year`.")
    return clock.periods_per_year or terms.periods_per_year


@dataclass(frozen=True)
class Exposures:
    """Each array is by subject."""

    at_default: Floats
    """In the coming period."""
    loss_given_default: Floats
    interest: Floats
    """For one period. Equal repayments of principal run down as an annuity with none does."""
    repayments: Floats
    """How many are left; infinite for a balance that stays as it is."""
    discount: Floats
    """The log of one period's discount factor."""
    most_discounted: float
    """In periods."""

    @classmethod
    def read(cls, rows: Rows, terms: LossTerms, periods_left: Ints | None, notices: list[Notice]) -> Self:
        """`periods_left` is None if the request gives no maturity."""
        own, per_year = terms.full_exposure, periods_per_year(rows.clock, terms)
        if not per_year and (terms.discount_rate or own.schedule == "annuity"):
            field = "`discount_rate`" if terms.discount_rate else "an annuity's `rate`"
            raise InputError("invalid_request", f"Times are numbers, so {field} needs `periods_per_year`.")
        per_year = per_year or 1
        balance = amounts(rows, own.balance, LARGEST_EXPOSURE, _NOT_NEGATIVE)
        notices += exposure_notices(own.balance, balance)
        if own.limit is not None and own.conversion_factor is not None:
            undrawn = np.maximum(amounts(rows, own.limit, LARGEST_EXPOSURE, _NOT_NEGATIVE) - balance, 0)
            balance = balance + amounts(rows, own.conversion_factor, 1, _AS_SHARE) * undrawn
        repayments = np.full(len(balance), np.inf)
        if own.schedule != "bullet":
            if periods_left is None or (periods_left >= LONGEST_HORIZON).any():
                detail = f"needs each loan's `maturity`, under {LONGEST_HORIZON} periods away and not blank"
                raise InputError("invalid_request", f'The schedule "{own.schedule}" {detail}.')
            repayments = periods_left.astype(np.float64)
        interest = amounts(rows, own.rate or 0 if own.schedule == "annuity" else 0, 1, _AS_RATE, least=-0.5)
        return cls(
            at_default=balance,
            loss_given_default=amounts(rows, terms.loss_given_default, 1, _AS_SHARE),
            interest=interest / per_year,
            repayments=repayments,
            discount=-np.log1p(amounts(rows, terms.discount_rate, 1, _AS_RATE, least=-0.5)) / per_year,
            most_discounted=_MOST_YEARS_DISCOUNTED * per_year,
        )

    def take(self, chosen: Flags | Ints | slice) -> Self:
        return replace(self, **{each.name: getattr(self, each.name)[chosen] for each in fields(self)[:-1]})

    def costs(self, periods: int) -> Floats:
        """Periods by subjects: the balance at the period's start × the LGD, discounted from the period's end."""
        paid = np.arange(periods)[:, None]
        growth = np.log1p(np.where(np.abs(self.interest) < _LEAST_INTEREST, _LEAST_INTEREST, self.interest))
        owed = np.expm1(-growth * np.maximum(self.repayments - paid, 0)) / np.expm1(-growth * self.repayments)
        discounted = np.exp(self.discount * np.minimum(paid + 1, self.most_discounted))
        return np.asarray(owed * discounted * (self.at_default * self.loss_given_default))
