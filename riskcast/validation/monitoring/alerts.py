"""Alerts, from the results and the thresholds alone. A finding must be both beyond chance and large enough to matter.

The defaults' measured error rates are in docs/how-to/monitor-a-model.md.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, StrictFloat

from riskcast.errors import counted, quote
from riskcast.spec.schema import Strict
from riskcast.validation.monitoring.results import Alert, AlertKind, MaturedForecast, MonitoredLandmark, Time

# An alert ends after so many periods with no finding, so that a fault near a threshold makes one alert and not many.
_QUIET_PERIODS = 3

_Size = Annotated[StrictFloat, Field(ge=0, le=1000)]


class AlertThresholds(Strict):
    """A size that is null turns its alert off."""

    significance: Annotated[StrictFloat, Field(ge=0.0001, le=0.5)] = 0.001
    """A finding needs a p-value under this. Each period brings several tests, so it is far below the usual 0.05."""
    cycle_significance: Annotated[StrictFloat, Field(ge=0.0001, le=1)] = 0.01
    """A count must also be this rare once the credit cycle is allowed for: 0.01 is outside the 99% interval."""
    largest_count_error: _Size | None = 0.1
    """How far the count may lie from the expected one, as a share of that."""
    largest_auc_drop: Annotated[StrictFloat, Field(ge=0, le=1)] | None = 0.05
    """How far the AUC may fall short of the expected one."""
    largest_slope_error: _Size | None = 0.25
    """How far the calibration slope may lie from 1."""
    largest_psi: _Size | None = 0.25
    """Of the score or a term, unless it moves with time."""


@dataclass(frozen=True)
class _Finding:
    start: Time
    end: Time
    p_value: float
    snapshot: int | None
    detail: str

    def spans(self, other: "_Finding") -> bool:
        return (self.start, self.end) != (other.start, other.end) and (
            time_key(self.start) <= time_key(other.start) and time_key(other.end) <= time_key(self.end)
        )


def time_key(time: Time) -> tuple[str, float]:
    """Dates are shown in ISO form, and so sort as text."""
    return (time, 0) if isinstance(time, str) else ("", time)


def find_alerts(landmarks: Sequence[MonitoredLandmark], limits: AlertThresholds) -> list[Alert]:
    """A period with a data alarm neither raises an alert nor helps to end one."""
    found: dict[tuple[AlertKind, str | None], list[_Finding]] = defaultdict(list)
    dates: set[Time] = set()
    for each in landmarks:
        if not each.data_alarm:
            dates.add(each.landmark)
            for covariate, p_value, detail in _drifts(each, limits):
                found["drift", covariate].append(_Finding(each.landmark, each.landmark, p_value, each.snapshot, detail))
        for forecast in (forecast for forecast in each.forecasts if not forecast.data_alarm):
            dates.add(forecast.end)
            window = f"In the {counted(forecast.horizon, 'period')} after {each.landmark}"
            for kind, p_value, detail in _misses(forecast, limits):
                finding = _Finding(each.landmark, forecast.end, p_value, each.snapshot, f"{window}, {detail}")
                found[kind, None].append(finding)

    place = {date: at for at, date in enumerate(sorted(dates, key=time_key))}
    alerts = [
        Alert(
            kind=kind,
            covariate=covariate,
            since=run[0].end,
            until=run[-1].end,
            active=len(place) - place[run[-1].end] <= _QUIET_PERIODS,
            snapshot=run[-1].snapshot,
            detail=run[-1].detail,
        )
        for (kind, covariate), findings in found.items()
        for run in _runs(findings, place)
    ]
    return sorted(alerts, key=lambda each: place[each.since])


def _runs(findings: list[_Finding], place: dict[Time, int]) -> list[list[_Finding]]:
    """One bad month shows again in every longer window that holds it, which is no news."""
    news = [each for each in findings if each.start == each.end or not any(map(each.spans, findings))]
    runs: list[list[_Finding]] = []
    for each in sorted(news, key=lambda each: (place[each.end], -each.p_value)):
        if not runs or place[each.end] - place[runs[-1][-1].end] > _QUIET_PERIODS:
            runs.append([])
        runs[-1].append(each)
    return runs


def _misses(forecast: MaturedForecast, limits: AlertThresholds) -> Iterator[tuple[AlertKind, float, str]]:
    observed, expected, p_value = forecast.observed, forecast.expected, forecast.count_p_value
    # A cycle's far tail is its allowance for a crisis, which is just what must raise an alert.
    is_unusual = forecast.binomial_p_value < limits.significance and p_value < limits.cycle_significance
    if is_unusual and _exceeds(abs(observed / max(expected, 1e-9) - 1), limits.largest_count_error):
        detail = (
            f"the count of events was {observed:,.0f}, where {expected:,.1f} were expected, with an interval of "
            f"{forecast.lower:,} to {forecast.upper:,}."
        )
        yield "count_high" if observed > expected else "count_low", p_value, detail
    if forecast.auc is not None and forecast.expected_auc is not None and forecast.auc_p_value is not None:
        auc, expected, p_value = forecast.auc, forecast.expected_auc, 2 * forecast.auc_p_value
        if p_value < limits.significance and _exceeds(expected - auc, limits.largest_auc_drop):
            yield "auc_fall", p_value, f"the AUC was {auc:.3f}, where {expected:.3f} was expected."
    if forecast.calibration_slope is not None and forecast.slope_p_value is not None:
        slope, p_value = forecast.calibration_slope, forecast.slope_p_value
        if p_value < limits.significance and _exceeds(abs(slope - 1), limits.largest_slope_error):
            verdict = "too far apart" if slope < 1 else "too close together"
            yield "miscalibration", p_value, f"the calibration slope was {slope:.2f}: the predictions were {verdict}."


def _drifts(landmark: MonitoredLandmark, limits: AlertThresholds) -> Iterator[tuple[str | None, float, str]]:
    watched = [each for each in landmark.drift if not each.moves_with_time]
    for each in watched:
        if each.p_value < limits.significance / len(watched) and _exceeds(each.psi, limits.largest_psi):
            name = quote(each.name) if each.covariate else "the score"
            detail = f"At {landmark.landmark}, the population stability index of {name} was {each.psi:.2f}."
            yield each.covariate, each.p_value, detail


def _exceeds(size: float, largest: float | None) -> bool:
    return largest is not None and size > largest
