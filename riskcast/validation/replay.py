"""Fits and forecasts on part of a book, from which backtests are made."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.selection import at_risk_in
from riskcast.data.summary import DataSummary
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError
from riskcast.methods.curves import Predictor
from riskcast.methods.interface import FittedMethod
from riskcast.methods.registry import METHODS
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.fan_out import run_serially
from riskcast.numerics.progress import Progress
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.shock import CycleShock, Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.spec import LONGEST_HORIZON

_LONGEST_CALENDAR = 10**6


@dataclass(frozen=True)
class Forecast:
    """For those at risk at a landmark. With weights, each is repeated to rebuild the book that was sampled."""

    numbers: Ints
    holdings: Holdings
    shock: Shock
    rows: Rows
    """Up to the landmark."""
    subject: Ints
    """Each one's subject in `rows`."""

    @classmethod
    def make(
        cls, fitted: FittedMethod[Any], data: DataSummary, known: SurvivalData, time: float, horizon: int
    ) -> Self | None:
        """`known` must be as of `time`. None if nobody is at risk."""
        if (found := at_risk_in(known, time)) is None:
            return None
        selection, numbers = found
        cohort = fitted.lenient().cohort(selection, horizon, [()] * len(numbers))
        predictor: Predictor[Any] = fitted.predictor
        values = predictor.for_portfolio(predictor.rough(cohort.inputs), horizon)
        subject = np.arange(len(numbers))
        if known.weights is not None:
            subject = np.repeat(subject, known.copies(known.weights)[np.searchsorted(known.number, numbers)])
            numbers, values = numbers[subject], values[subject]
        holdings = Holdings(predictor, values, horizon, np.full(len(numbers), LONGEST_HORIZON))
        shock = CycleShock.facing(predictor, cohort.inputs, horizon, data) or NO_SHOCK
        return cls(numbers, holdings, shock, selection.rows, subject) if len(numbers) else None


def fit_without_bootstrap(book: SurvivalData, seed: int, progress: Progress) -> tuple[FittedMethod[Any], DataSummary]:
    """The resamples change no estimate."""
    options = book.spec.options.model_copy(update={"bootstrap": None})
    without_bootstrap = book.with_spec(book.spec.model_copy(update={"options": options}))
    return METHODS[book.spec.method].fit(without_bootstrap, seed, run_serially, progress)[:2]


def landmark_grid(book: SurvivalData, until: float) -> Floats:
    """Whole periods from the first entry, so that later data move none of them."""
    start, clock = np.array(book.span[:1]), book.clock
    periods = clock.align(clock.periods(start, np.array([until])))[0]
    if periods > _LONGEST_CALENDAR:
        raise InputError(
            "too_large", f"The data span over {_LONGEST_CALENDAR:,} periods. Check the times, or use a longer `period`."
        )
    return clock.after(float(start[0]), np.arange(max(int(periods), 0) + 1))
