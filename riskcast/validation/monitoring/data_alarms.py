"""Which results rest on data that look wrong, so that the model is not blamed for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from riskcast.data.clock import Clock
from riskcast.data.selection import read_landmark
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, counted
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds, Trusted
from riskcast.validation.arrivals.comparison import every_alarm
from riskcast.validation.monitoring.dates import periods_between
from riskcast.validation.monitoring.results import MonitoredLandmark


@dataclass(frozen=True)
class DataAlarms:
    """Found in the data as they now stand, so a correction removes its alarm."""

    clock: Clock
    alarms: Sequence[tuple[float, Alarm]]
    """Each with the end of its period."""

    @classmethod
    def since(cls, book: SurvivalData, time: float, limits: AlarmThresholds) -> Self:
        found = every_alarm(book, Trusted(time), limits) if limits.check_arrivals else []
        new = (each for each in found if not each.accepted)
        return cls(
            book.clock, [(read_landmark(at, book.clock), each) for each in new if (at := each.period) is not None]
        )

    def mark(self, found: MonitoredLandmark) -> MonitoredLandmark:
        """A fault in a covariate spoils the landmarks that read it. Any other also spoils the windows that hold it."""
        spec, time = self.clock.spec, read_landmark(found.landmark, self.clock)
        spoilt, soonest = False, float("inf")
        for end, alarm in self.alarms:
            ahead = periods_between(self.clock, time, end)
            # It is the report after a gap that shows the gap.
            first = ahead - 1 if alarm.kind == "skipped_period" else ahead
            reads = [each.periods_read for each in spec.covariates if alarm.column and each.column == alarm.column]
            spoilt |= first <= 0 < ahead + max(reads, default=1)
            if first > 0 and (not reads or alarm.column in spec.outcome_columns):
                soonest = min(soonest, first)
        forecasts = [replace(each, data_alarm=spoilt or soonest < each.horizon + 1) for each in found.forecasts]
        return replace(found, forecasts=forecasts, data_alarm=spoilt)

    def notices(self) -> list[Notice]:
        if not self.alarms:
            return []
        latest = max(self.alarms, key=lambda each: each[0])[1]
        detail = (
            f"The data look wrong in {counted(len({end for end, _ in self.alarms}), 'period')}, and results that rest "
            f"on them raise no alert. {latest.detail}"
        )
        return [Notice("data_alarm", detail)]
