"""A backtest's trials with no refit: one fitted model, at landmarks after its data ended."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from riskcast.data.selection import Selection, read_landmark
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, RiskcastError, counted
from riskcast.io.frames import TableSource, to_frame
from riskcast.io.joined_tables import read_tables
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.fitted_model import FittedModel
from riskcast.prediction.portfolio.assess import count_distributions
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.spec.requests import BacktestOptions, Horizon, LandmarkField, Level, PortfolioOptions
from riskcast.spec.schema import Strict
from riskcast.validation.arrivals.alarms import AlarmThresholds
from riskcast.validation.backtests import backtest_horizons
from riskcast.validation.drift import psi_p_value, stabilities
from riskcast.validation.metrics import IpcwOutcomes, auc_shortfall, binomial_p_value, count_p_value
from riskcast.validation.monitoring import dates
from riskcast.validation.monitoring.alerts import AlertThresholds, find_alerts
from riskcast.validation.monitoring.data_alarms import DataAlarms
from riskcast.validation.monitoring.results import MaturedForecast, MonitoredLandmark, Monitoring, TermDrift
from riskcast.validation.monitoring.seasoning import moving_with_time
from riskcast.validation.replay import Forecast
from riskcast.validation.summary import calibration_table
from riskcast.validation.tallies import Tally, clusters_of, slope_p_value
from riskcast.validation.trials import risk_groups

_RISK_GROUPS = 10
_MOST_LANDMARKS = 1000


class MonitorOptions(Strict):
    landmarks: tuple[LandmarkField, ...] | None = Field(default=None, min_length=1, max_length=_MOST_LANDMARKS)
    horizons: tuple[Horizon, ...] | None = Field(default=None, min_length=1, max_length=12)
    level: Level = 0.95
    thresholds: AlertThresholds = AlertThresholds()


def monitor(
    model: FittedModel, data: TableSource, tables: Mapping[str, TableSource] | None, options: MonitorOptions
) -> Monitoring:
    dates.require_calendar(model.spec)
    backtest_horizons(model.spec, BacktestOptions(horizons=options.horizons))
    spec = dates.for_later_data(model.spec)
    frame, notices = to_frame(data, spec.columns, spec.data.column_names)
    joined, table_notices = read_tables(tables, spec)
    found = Monitor(model, SurvivalData.read(frame, spec, joined), options).report()
    return replace(found, warnings=[*notices, *table_notices, *found.warnings])


@dataclass(frozen=True)
class Monitor:
    model: FittedModel
    book: SurvivalData
    """The later data, read by `dates.for_later_data` of the model's spec."""
    options: MonitorOptions

    def report(self) -> Monitoring:
        found, failures, times = list[MonitoredLandmark](), list[RiskcastError](), self._times()
        for time in times:
            try:
                found += filter(None, [self.evaluate(time)])
            except RiskcastError as error:
                failures.append(error)
        if failures and not found:
            raise failures[0]
        alarms = DataAlarms.since(self.book, dates.first_landmark(self.model), AlarmThresholds())
        found = list(map(alarms.mark, found))
        notices = [*alarms.notices(), *weight_notices(self.book), *skipped_notices(failures)]
        if empty := len(times) - len(found) - len(failures):
            notices.append(Notice("skipped", f"Nobody is at risk at {counted(empty, 'landmark')}."))
        if not any(each.forecasts for each in found):
            end = self.book.clock.show(self.book.span[1])
            detail = f"No forecast has matured: the data end at {end}. Give later data, or shorter `horizons`."
            notices.append(Notice("too_short", detail))
        return Monitoring(self.options.level, found, find_alerts(found, self.options.thresholds), notices)

    def matured(self, time: float) -> dict[int, float]:
        """The horizons that the data cover, and when each ends."""
        followed = dates.periods_between(self.book.clock, time, dates.outcomes_end(self.book))
        horizons = np.array([each for each in self._horizons if each <= followed], dtype=np.int64)
        ends = dates.at_reports(self.book, self.book.clock.after(time, horizons))
        return dict(zip(horizons.tolist(), ends.tolist(), strict=True))

    def evaluate(self, time: float) -> MonitoredLandmark | None:
        """None if nobody is at risk, or the landmark's rows have not come yet."""
        model, book = self.model, self.book
        if not dates.has_rows(book, time):
            return None
        forecast = Forecast.make(model.fitted, model.data, book.as_of(time), time, max(self._horizons))
        if forecast is None:
            return None
        if forecast.shock is NO_SHOCK and model.shock:
            forecast = replace(forecast, shock=model.shock)
        return MonitoredLandmark(
            landmark=book.clock.show(time),
            subjects=len(forecast.numbers),
            forecasts=self._beside_outcomes(forecast, time),
            drift=self._drift(forecast, time),
        )

    def _beside_outcomes(self, forecast: Forecast, time: float) -> list[MaturedForecast]:
        ends, matured, level = self.book.time_to_end(forecast.numbers, time), self.matured(time), self.options.level
        known = {each: outcomes for each in matured if (outcomes := IpcwOutcomes.within(each, *ends))}
        if not known:
            return []
        options, horizons, found = PortfolioOptions(level=level), tuple(known), []
        counts = count_distributions(forecast.holdings, forecast.shock, horizons, options)
        count = counts.as_count(horizons, options)
        for at, (horizon, outcomes) in enumerate(known.items()):
            probability = forecast.holdings.probability[horizon - 1]
            tally = Tally.of(horizon, None, probability, outcomes, self._clusters[forecast.numbers])
            expected_auc, auc_p_value = auc_shortfall(probability, outcomes)
            slope = tally.slope
            slope_lower, slope_upper = tally.limits(slope, level)
            found.append(
                MaturedForecast(
                    horizon=horizon,
                    end=self.book.clock.show(matured[horizon]),
                    **{part: getattr(count, part)[at].item() for part in ("expected", "lower", "upper")},
                    events=int(outcomes.happened.sum()),
                    observed=outcomes.observed,
                    count_p_value=count_p_value(counts.by_horizon[counts.horizons.index(horizon)].beyond, outcomes),
                    binomial_p_value=binomial_p_value(probability, outcomes),
                    auc=outcomes.auc(probability),
                    expected_auc=expected_auc,
                    auc_p_value=auc_p_value,
                    calibration_slope=slope.estimate if slope else None,
                    calibration_slope_lower=slope_lower,
                    calibration_slope_upper=slope_upper,
                    slope_p_value=slope_p_value(probability, outcomes, max(self.model.data.outcomes[0].count, 1)),
                    brier=outcomes.brier(probability),
                    calibration=calibration_table(risk_groups(probability, outcomes, _RISK_GROUPS)),
                )
            )
        return found

    def _drift(self, forecast: Forecast, time: float) -> list[TermDrift]:
        if (reference := self.model.reference) is None:
            return []
        fitted, horizon, size = self.model.fitted, self.model.spec.horizon, len(forecast.rows.ids)
        selection = Selection(forecast.rows, np.full(size, time), [])
        cohort = fitted.lenient().cohort(selection, horizon, [()] * size, "long_run")
        score, terms = stabilities(fitted, reference, cohort, horizon, forecast.subject)
        labels = {name: term.covariate.label for term in fitted.pipeline.terms for name in term.names}
        return [
            TermDrift(
                name=each.name,
                covariate=label,
                psi=each.psi,
                p_value=psi_p_value(each, reference.size, size),
                moves_with_time=label in self._moving if label else bool(self._moving),
            )
            for each, label in ((score, None), *((each, labels[each.name]) for each in terms))
        ]

    def _times(self) -> Sequence[float]:
        clock, first = self.book.clock, dates.first_landmark(self.model)
        if not self.options.landmarks:
            if (count := dates.count_landmarks(self.book, first)) > _MOST_LANDMARKS:
                detail = (
                    f"The data run to {clock.show(dates.outcomes_end(self.book))}, which makes {count:,} landmarks; "
                    f"the limit is {_MOST_LANDMARKS:,}. Check the times, or choose some `landmarks`."
                )
                raise InputError("too_large", detail)
            times: Floats = dates.landmarks_from(self.book, first)
            return [each for each in times.tolist() if dates.has_rows(self.book, each)]
        given = sorted({read_landmark(each, clock) for each in self.options.landmarks})
        if not dates.is_out_of_sample(self.model, given[0]):
            detail = (
                f"The fit saw outcomes up to {clock.show(first)}, so a forecast from {clock.show(given[0])} would be "
                "judged on its own data. Give later `landmarks`, or run a backtest."
            )
            raise InputError("in_sample", detail)
        return given

    @cached_property
    def _horizons(self) -> tuple[int, ...]:
        return backtest_horizons(self.model.spec, BacktestOptions(horizons=self.options.horizons))

    @cached_property
    def _clusters(self) -> Ints:
        return clusters_of(self.book)

    @cached_property
    def _moving(self) -> set[str]:
        return moving_with_time(self.book)


def skipped_notices(failures: Sequence[RiskcastError]) -> list[Notice]:
    if not failures:
        return []
    return [Notice("skipped", f"Left out {counted(len(failures), 'landmark')}. For one of them: {failures[0].detail}")]


def weight_notices(book: SurvivalData) -> list[Notice]:
    if book.weights is None:
        return []
    detail = (
        "Subjects were repeated by their weights, and counts are of those copies. The tests leave out the noise of the "
        "sampling, so false alerts are somewhat more common than they would be on the whole book."
    )
    return [Notice("weighted", detail)]
