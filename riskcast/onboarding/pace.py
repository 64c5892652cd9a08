"""A period and a horizon that suit the times in a table."""

from typing import get_args

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.onboarding.profiles import Profile
from riskcast.onboarding.roles import Choice, Roles
from riskcast.spec import CalendarPeriod

_DAYS = dict(zip(get_args(CalendarPeriod), (1, 7, 30.4375, 91.3125, 365.25), strict=True))
_HORIZONS = {"day": 30, "week": 13, "month": 12, "quarter": 8, "year": 5}
_USUAL_HORIZON = 12
_PERIODS_IN_A_LONG_HISTORY = 20


def choose_pace(roles: Roles) -> tuple[Choice, Choice]:
    time, stop = roles.column("time") or roles.column("origin"), roles.column("end_time")
    clock = time or stop
    assert clock
    order, start = roles.order, time.values if time else np.zeros(len(roles.subject))
    gaps = np.diff(start[order])[np.diff(roles.subject[order]) == 0]
    gaps = gaps[gaps > 0]
    first, last = np.full((2, roles.subject.max() + 1), np.nan)
    np.fmin.at(first, roles.subject, start)
    np.fmax.at(last, roles.subject, (stop or clock).values)
    lengths = (last - first)[last > first]
    if len(lengths) == 0:
        lengths = np.ones(1)

    usual = float(np.median(gaps)) if len(gaps) else np.inf
    regular = len(gaps) > 0 and (np.abs(gaps / usual - 1) < (0.25 if clock.kind == "date" else 0.01)).mean() >= 0.7
    long = float(np.quantile(lengths, 0.9))
    wanted = usual if regular else max(min(usual, long / _PERIODS_IN_A_LONG_HISTORY), long / 100)
    period: str | float
    if clock.kind == "date":
        period = min(_DAYS, key=lambda unit: abs(np.log(_DAYS[unit] / wanted)))
        size = _DAYS[period]
    else:
        size = float(f"{wanted:.7g}") if regular else _round_number(wanted, stop or clock)
        period = int(size) if size.is_integer() and size < 2**53 else size
    reason = f"times are irregular, and it gives a long history {long / size:.0f} landmarks"
    if regular:
        reason = "it is nearest to the usual wait between rows"

    most, typical = _HORIZONS.get(str(period), _USUAL_HORIZON), float(np.median(lengths)) / size
    horizon = int(np.clip(np.quantile(lengths, 0.75) / size // 2, 1, most))
    why = f"the median history lasts {typical:.3g} periods, so every step has data"
    return Choice("period", period, reason), Choice("horizon", horizon, why)


def _round_number(wanted: float, clock: Profile) -> float:
    sizes: Floats = 10 ** np.floor(np.log10(wanted)) * np.array([1, 2, 5, 10])
    if clock.whole:
        in_days = clock.hints("days?") or clock.kinds[-1] > 700
        sizes = np.array([1, 7, 30, 91, 182, 365]) if in_days and wanted < 700 else np.maximum(sizes, 1)
    return float(f"{sizes[np.abs(np.log(sizes / wanted)).argmin()]:.3g}")
