"""What can be asked of a fitted model. The HTTP API takes these same classes."""

from datetime import date, datetime
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, StrictFloat, StrictInt, StrictStr

from riskcast.errors import InputError, Notice
from riskcast.schema import WHOLE, Strict, or_say
from riskcast.spec import LONGEST_HORIZON

DEFAULT_DRAWS = 2000


def _plain(value: Any) -> Any:
    """Dates and NumPy scalars, as they come out of a frame."""
    if isinstance(value, np.datetime64):
        return str(value)
    if isinstance(value, date):
        return value.isoformat()
    return value.item() if isinstance(value, np.generic) else value


Landmark = date | datetime | float | str
LandmarkField = Annotated[StrictFloat | StrictStr, BeforeValidator(_plain), or_say("use a number or a date")]
Horizon = Annotated[StrictInt, Field(ge=1, le=LONGEST_HORIZON), WHOLE]
Seed = Annotated[StrictInt, Field(ge=0, lt=2**53), WHOLE]
Extra = Literal["rmrl", "bands", "exits"]
IntervalScale = Literal["log_log", "symmetric"]
Tail = Literal["refuse", "flat"]
PortfolioMethod = Literal["auto", "resample"]
Shock = Literal["auto", "none"]


class Subject(Strict):
    id: Annotated[StrictStr | StrictInt, WHOLE, or_say("use text or a whole number")]
    history: list[dict[str, Any]] = Field(min_length=1)
    """Rows with the dataset's own column names, in any order. No status is needed."""
    landmark: LandmarkField | None = None
    """The time to predict from; by default the last row's. Later rows are never read."""


class Subjects(Strict):
    subjects: list[Subject] = Field(min_length=1)


class Outlook(Strict):
    """What scores and portfolios both ask."""

    landmark: LandmarkField | None = None
    """The time to predict from, for subjects that do not give their own."""
    horizons: tuple[Horizon, ...] | None = Field(default=None, min_length=1, max_length=LONGEST_HORIZON)
    """In periods; by default all that were fitted."""
    level: Annotated[StrictFloat, Field(ge=0.01, le=0.9999)] = 0.95
    tail: Tail = "refuse"
    """`flat` allows horizons past the fitted one by repeating its last step."""

    def horizons_within(self, fitted: int, observed: int) -> tuple[tuple[int, ...], list[Notice]]:
        """`observed` is how many steps had anyone at risk in the fit."""
        horizons = self.horizons or tuple(range(1, fitted + 1))
        longest, notices = max(horizons), []
        if longest > fitted and self.tail == "refuse":
            detail = (
                f"Horizon {longest} is past the fitted horizon of {fitted}. Ask for at most {fitted}, refit "
                'with a longer `horizon`, or set "tail": "flat" to repeat the last step.'
            )
            raise InputError("horizon_too_long", detail)
        if longest > fitted:
            notices.append(Notice("flat_tail", f"Past horizon {fitted}, the last fitted step is repeated."))
        if longest > observed < fitted:
            detail = f"The fit followed no subject for over {observed} periods; later horizons are an extrapolation."
            notices.append(Notice("extrapolation", detail))
        return horizons, notices


class ScoreOptions(Outlook):
    include: tuple[Extra, ...] = ()
    interval: IntervalScale = "log_log"
    """`symmetric` is estimate ± z × standard error, cut off at 0 and 1."""


class PortfolioOptions(Outlook):
    method: PortfolioMethod = "auto"
    draws: Annotated[StrictInt, Field(ge=100, le=200_000), WHOLE] = DEFAULT_DRAWS
    seed: Seed = 0
    shock: Shock = "auto"
