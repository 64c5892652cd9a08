"""A period and a horizon that suit the times in a table."""

from typing import get_args

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.roles import Choice, ColumnRoles
from riskcast.spec import CalendarPeriod

_DAYS = dict(zip(get_args(CalendarPeriod), (1, 7, 30.4375, 91.3125, 365.25), strict=True))
_HORIZONS = {"day": 30, "week": 13, "month": 12, "quarter": 8, "year": 5}
_USUAL_HORIZON = 12
_PERIODS_IN_A_LONG_HISTORY = 20


def infer_period(roles: ColumnRoles) -> tuple[Choice, Choice]:
    """The period and the horizon."""
    start = roles.column("time") or roles.column("origin")
    stop = roles.column("end_time") or start
    assert stop
    is_dated = (start or stop).kind == "date"
    gaps, lengths = _gaps_and_lengths(roles, start.values if start else np.zeros(len(roles.subject)), stop.values)

    median_gap = float(np.median(gaps)) if len(gaps) else np.inf
    tolerance = 0.25 if is_dated else 0.01
    is_regular = len(gaps) > 0 and (np.abs(gaps / median_gap - 1) < tolerance).mean() >= 0.7
    long_history = float(np.quantile(lengths, 0.9))
    target = median_gap
    if not is_regular:
        target = max(min(median_gap, long_history / _PERIODS_IN_A_LONG_HISTORY), long_history / 100)

    period: str | float
    if is_dated:
        period = min(_DAYS, key=lambda unit: abs(np.log(_DAYS[unit] / target)))
        size = _DAYS[period]
    else:
        size = _regular_wait(gaps, target) if is_regular else _round_number(target, stop)
        period = int(size) if size.is_integer() and size < 2**53 else size
    if is_regular:
        reason = "it is nearest to the usual wait between rows"
    else:
        reason = f"times are irregular, and it gives a long history {long_history / size:.0f} landmarks"
    return Choice("period", period, reason), _infer_horizon(lengths, size, _HORIZONS.get(str(period), _USUAL_HORIZON))


def _gaps_and_lengths(roles: ColumnRoles, start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """The positive gaps between a subject's consecutive rows, and the positive lengths of the histories."""
    order = roles.order
    gaps = np.diff(start[order])[np.diff(roles.subject[order]) == 0]
    first, last = np.full((2, roles.subject.max() + 1), np.nan)
    np.fmin.at(first, roles.subject, start)
    np.fmax.at(last, roles.subject, stop)
    lengths = (last - first)[last > first]
    return gaps[gaps > 0], lengths if len(lengths) else np.ones(1)


def _regular_wait(gaps: Floats, median: float) -> float:
    """Times in single precision, or rounded like 2020.0833, give waits that scatter round the one that is meant."""
    near = gaps[np.abs(gaps / median - 1) < 0.02]
    parts = max(round(1 / float(near.mean())), 1)
    return float(f"{1 / parts if abs(1 / parts - median) <= np.ptp(near) else median:.7g}")


def _infer_horizon(lengths: Floats, period_size: float, longest: int) -> Choice:
    horizon = int(np.clip(np.quantile(lengths, 0.75) / period_size // 2, 1, longest))
    median = float(np.median(lengths)) / period_size
    return Choice("horizon", horizon, f"the median history lasts {median:.3g} periods, so every step has data")


def _round_number(target: float, time: ColumnProfile) -> float:
    """The nearest of 1, 2 or 5 times a power of ten; or for times in days, of a week, a month and so on."""
    sizes: Floats = 10 ** np.floor(np.log10(target)) * np.array([1, 2, 5, 10])
    if time.is_integer:
        in_days = time.name_has("days?") or time.unique[-1] > 700
        sizes = np.array([1, 7, 30, 91, 182, 365]) if in_days and target < 700 else np.maximum(sizes, 1)
    return float(f"{sizes[np.abs(np.log(sizes / target)).argmin()]:.3g}")
