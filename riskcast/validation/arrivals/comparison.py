"""All the alarms that a book's new data raise."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from riskcast.data.survival_data import SurvivalData
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds, Trusted
from riskcast.validation.arrivals.columns import column_alarms
from riskcast.validation.arrivals.periods import Reports, Timeline
from riskcast.validation.arrivals.series import series_alarms
from riskcast.validation.arrivals.subjects import delivery_alarms, outcome_alarms

_DEFAULTS = AlarmThresholds()


def find_alarms(book: SurvivalData, trusted: Trusted | None = None, limits: AlarmThresholds = _DEFAULTS) -> list[Alarm]:
    """Judges every period after the trusted data, and their last few. With none, it judges the newest few.

    Each period is set beside earlier ones only, so what follows a bad period does not hide it.
    """
    if not limits.check_arrivals:
        return []
    found: dict[object, Alarm] = {}
    for alarm in every_alarm(book, trusted, limits):
        accepted = _is_accepted(alarm, trusted.alarms if trusted else ())
        found.setdefault((alarm.kind, alarm.column, accepted), replace(alarm, accepted=accepted))
    return list(found.values())


def every_alarm(book: SurvivalData, trusted: Trusted | None, limits: AlarmThresholds = _DEFAULTS) -> list[Alarm]:
    """`find_alarms` keeps the first period of each kind and column. Here are all, `accepted` if within `trusted`."""
    # Values near the ends of the range of floats must not stop a fit that can take them.
    with np.errstate(all="ignore"):
        alarms = list(_compare(book, trusted, limits)) if len(book.histories.rows.time) else []
    return [each for each in alarms if each.kind not in limits.ignored_alarms]


def _compare(book: SurvivalData, trusted: Trusted | None, limits: AlarmThresholds) -> Iterator[Alarm]:
    end = trusted.end if trusted else None
    if book.spec.on_calendar:
        reports = Reports.on_calendar(timeline := Timeline(book, end))
        yield from delivery_alarms(reports, limits)
        yield from column_alarms(reports, limits)
        yield from outcome_alarms(timeline, reports)
    elif trusted and (earlier := trusted.read()):
        yield from column_alarms(Reports.since(earlier, book), limits)
    yield from series_alarms(book, end, limits)


def _is_accepted(alarm: Alarm, known: Collection[Alarm] | None) -> bool:
    same = [each.period for each in known or () if (each.kind, each.column) == (alarm.kind, alarm.column)]
    if alarm.accepted:
        return known is None or bool(same)
    # A series, or a stray date, may lie past the end of the data that had it.
    return alarm.period is not None and alarm.period in same
