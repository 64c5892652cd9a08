"""Whether a new fit may replace the one in use."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, StrictFloat

from riskcast.data.clock import Clock
from riskcast.data.selection import Selection
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import EXAMPLES_SHOWN, RiskcastError, quote
from riskcast.methods.interface import FittedMethod
from riskcast.methods.registry import METHODS
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.progress import Progress
from riskcast.prediction.fitted_model import FittedModel
from riskcast.validation.arrivals.alarms import Alarm, AlarmThresholds
from riskcast.validation.drift import approximate_risk, sample_landmarks
from riskcast.validation.metrics import IpcwOutcomes
from riskcast.validation.replay import fit_without_bootstrap

_MOST_SUBJECTS = 20_000
_LEAST_IN_CALM_TIMES, _RECENT_PERIODS = 0.1, 6


class Thresholds(AlarmThresholds):
    least_data_share: Annotated[StrictFloat, Field(ge=0, le=1)] = 0.5
    """Of the live snapshot's subjects, person-periods and events."""
    least_outcome_share: Annotated[StrictFloat, Field(ge=0, le=1)] = 0.75
    """Of the live snapshot's rate of each cause. A lower one fails if it is also three standard errors lower."""
    largest_auc_drop: Annotated[StrictFloat, Field(ge=0, le=1)] = 0.05
    """A larger drop fails if it is also over two standard errors."""
    largest_score_shift: Annotated[StrictFloat, Field(ge=0, le=1000)] = 0.5
    """The mean absolute change in the same subjects' F, as a share of its mean."""


@dataclass(frozen=True)
class PromotionCheck:
    name: Literal["data", "outcomes", "discrimination", "scores", "cycle", "arrivals"]
    passed: bool
    detail: str


@dataclass(frozen=True)
class Discrimination:
    """Of a spec on a dataset: each half of the subjects is ranked by a fit to the other half."""

    horizon: int
    auc: float
    std_error: float


def check_data(live: FittedModel, new: FittedModel, limits: Thresholds) -> PromotionCheck:
    def sizes(model: FittedModel) -> dict[str, int]:
        periods = {"person-periods": model.data.person_periods} if live.spec.period == new.spec.period else {}
        return {"subjects": model.data.subjects, **periods, "events": model.data.outcomes[0].count}

    clock, ends = Clock(new.spec), (new.data.latest_time, live.data.latest_time)
    if (
        new.spec.on_calendar
        and live.spec.dated == new.spec.dated
        and ends[0] is not None
        and ends[1] is not None
        and clock.periods(np.array(ends[:1]), np.array(ends[1:]))[0] >= 1
    ):
        return PromotionCheck(
            "data", False, f"The data end at {clock.show(ends[0])}, and the live snapshot's at {clock.show(ends[1])}."
        )
    before, now = sizes(live), sizes(new)
    name = min(before, key=lambda each: now[each] / before[each])
    detail = (
        f"The refit has {now[name]:,} {name}, {now[name] / before[name]:.0%} of the live snapshot's {before[name]:,}; "
        f"the least allowed is {limits.least_data_share:.0%}."
    )
    return PromotionCheck("data", now[name] >= limits.least_data_share * before[name], detail)


def check_outcomes(live: FittedModel, new: FittedModel, book: SurvivalData, limits: Thresholds) -> PromotionCheck:
    """Lost or recoded outcomes leave the amount of data, and the ranking, much as they were.

    Calm times lower a rate too, but they leave the past as it was, and seldom stop outcomes altogether. So two cycles
    are compared on the dates that both have seen, and later dates need only show a small share of the usual rate.
    """
    places = {each.cause: at for at, each in enumerate(new.data.outcomes)}
    least, shared = limits.least_outcome_share, _shared_dates(live, new, book)
    for old in live.data.outcomes if live.spec.period == new.spec.period else ():
        if (at := places.get(old.cause)) is None:
            continue
        rate = old.count / live.data.person_periods
        found, periods = _tally(shared, at) if shared else (new.data.outcomes[at].count, new.data.person_periods)
        if _is_short(found, rate * periods, least):
            detail = (
                f"The rate of {quote(old.cause)} is {found / (rate * periods):.0%} of the live snapshot's; "
                f"the least allowed is {least:.0%}."
            )
            return PromotionCheck("outcomes", False, detail)
        if shared:
            # A cycle would take even one period of lost outcomes as news, and lower every score.
            later, later_periods = (_tally(book, at) - _tally(shared, at)).tolist()
            expected = min(rate, _recent_rate(shared, at)) * later_periods
            if _is_short(later, expected, min(least, _LEAST_IN_CALM_TIMES)):
                detail = (
                    f"Since the live snapshot's data end, the count of {quote(old.cause)} is {later:,} where about "
                    f"{expected:,.0f} were due. Check that the new rows have their outcomes."
                )
                return PromotionCheck("outcomes", False, detail)
    return PromotionCheck("outcomes", True, f"No cause's rate is clearly under {least:.0%} of the live snapshot's.")


def _tally(book: SurvivalData, cause: int) -> Ints:
    """The cause's outcomes, and the person-periods."""
    return np.array([(book.histories.cause == cause).sum(), np.ceil(book.timing.duration).sum()], dtype=np.int64)


def _recent_rate(book: SurvivalData, cause: int) -> float:
    """Over the last periods, since a crisis long past makes the whole history's rate too high."""
    earlier = book.as_of(float(book.clock.after(book.span[1], np.array([-_RECENT_PERIODS]))[0]))
    found, periods = _tally(book, cause) - (_tally(earlier, cause) if len(earlier.number) else 0)
    return float((found + 0.5) / max(periods, 1))


def _is_short(found: int, expected: float, least_share: float) -> bool:
    return found < least_share * expected and expected - found > 3 * expected**0.5


def _shared_end(live: FittedModel, new: FittedModel) -> float:
    """When the live snapshot's data end, if both follow a cycle on the same clock. Otherwise they share no date."""
    return live.cycle.calendar.end if live.cycle and new.cycle and live.spec.period == new.spec.period else -np.inf


def _shared_dates(live: FittedModel, new: FittedModel, book: SurvivalData) -> SurvivalData | None:
    """The data as they stood then."""
    if (end := _shared_end(live, new)) == -np.inf:
        return None
    shared = book.as_of(end)
    return shared if len(shared.number) and (shared.timing.duration > 0).any() else None


def check_arrivals(alarms: Sequence[Alarm], limits: Thresholds) -> PromotionCheck:
    if not limits.check_arrivals:
        return PromotionCheck("arrivals", True, "The promotion rule switches this check off.")
    if not (details := [each.detail for each in alarms if not each.accepted]):
        return PromotionCheck("arrivals", True, "The data that are new since the live snapshot raise no alarm.")
    more = [f"The decision lists {len(details) - EXAMPLES_SHOWN} more."] if len(details) > EXAMPLES_SHOWN else []
    return PromotionCheck("arrivals", False, " ".join(details[:EXAMPLES_SHOWN] + more))


def check_cycle(live: FittedModel, new: FittedModel) -> PromotionCheck:
    if new.cycle or not (live.cycle or live.shock):
        return PromotionCheck("cycle", True, f"{'The refit' if new.cycle else 'Neither snapshot'} has a credit cycle.")
    why = "its history is too short" if new.spec.follows_cycle else "its spec asks for none, or has no calendar"
    detail = f"The refit has no credit cycle, since {why}. Its portfolio intervals would be far too narrow."
    return PromotionCheck("cycle", False, detail)


def check_discrimination(live: Discrimination | None, new: Discrimination | None, limits: Thresholds) -> PromotionCheck:
    if live is None:
        return PromotionCheck(
            "discrimination", True, "The live snapshot's data give no AUC: they are too few, or no longer kept."
        )
    if new is None:
        return PromotionCheck(
            "discrimination", False, f"The refit's data are too few to give an AUC; the live one is {live.auc:.3f}."
        )
    allowed = max(limits.largest_auc_drop, 2 * float(np.hypot(live.std_error, new.std_error)))
    detail = (
        f"On held-out subjects the refit's AUC is {new.auc:.3f}, and the live snapshot's was {live.auc:.3f}; "
        f"the largest drop allowed is {allowed:.3f}."
    )
    return PromotionCheck("discrimination", live.auc - new.auc <= allowed, detail)


def check_scores(
    live: FittedModel,
    new: FittedModel,
    book: SurvivalData,
    old_book: Callable[[], SurvivalData | None],
    limits: Thresholds,
) -> PromotionCheck:
    """On the new data or, if the live snapshot cannot read those, on its own.

    Every row counts, but two cycles are read only at dates that both have seen, so that news holds nothing back.
    """
    if (live.spec.period, live.spec.event.name) != (new.spec.period, new.spec.event.name):
        return PromotionCheck(
            "scores", False, "The period or the event has changed, so the scores mean something else."
        )
    horizon, failure = min(live.spec.horizon, new.spec.horizon), ""
    for on_new_data in (True, False):
        if (source := book if on_new_data else old_book()) is None:
            break
        try:
            samples = (
                (each, sample_landmarks(source.with_spec(each.spec), _sample_size(live, new))[0])
                for each in (live, new)
            )
            before, now = (
                _score(model.fitted, selection, horizon, _shared_end(live, new)) for model, selection in samples
            )
        except RiskcastError as error:
            failure = error.detail
            continue
        shift = float(np.abs(now - before).sum() / before.sum())
        detail = (
            f"For the same subjects, F at horizon {horizon} moves by {shift:.0%} of its mean, which goes from "
            f"{before.mean():.3g} to {now.mean():.3g}; the most allowed is {limits.largest_score_shift:.0%}."
        )
        return PromotionCheck("scores", shift <= limits.largest_score_shift, detail)
    return PromotionCheck("scores", False, f"The two snapshots cannot score the same subjects. {failure}")


def discrimination(book: SurvivalData, horizon: int, progress: Progress) -> Discrimination | None:
    """None if the data are too few."""
    method = METHODS[book.spec.method]
    book = book.sample(min(_MOST_SUBJECTS, method.MOST_CALIBRATED), 0)
    first = book.hashed_uniforms(1) < 0.5
    with suppress(RiskcastError):
        if first.any() and not first.all():
            halves = [
                _held_out_auc(book.of_subjects(~held_out), book.of_subjects(held_out), horizon, progress)
                for held_out in (first, ~first)
            ]
            if not np.isnan(halves).any():
                (auc, variance) = np.mean(halves, axis=0).tolist()
                return Discrimination(horizon, auc, (variance / 2) ** 0.5)
    return None


def _held_out_auc(training: SurvivalData, test: SurvivalData, horizon: int, progress: Progress) -> tuple[float, float]:
    """The AUC and, by Hanley and McNeil's formula with each subject counted once, its variance."""
    fitted, _ = fit_without_bootstrap(training, 0, progress)
    selection, numbers = sample_landmarks(test, 3 * fitted.TYPICAL_ROWS)
    ends = test.time_to_end(numbers, selection.landmarks)
    while not (outcomes := IpcwOutcomes.within(horizon, *ends)) and horizon > 1:
        horizon //= 2
    if not outcomes or (auc := outcomes.auc(_score(fitted, selection, horizon))) is None:
        return np.nan, np.nan
    cases, controls = (len(np.unique(numbers[each])) for each in (outcomes.happened, ~outcomes.happened))
    of_cases, of_controls = auc / (2 - auc) - auc**2, 2 * auc**2 / (1 + auc) - auc**2
    return auc, max(auc * (1 - auc) + (cases - 1) * of_cases + (controls - 1) * of_controls, 0) / (cases * controls)


def _sample_size(*models: FittedModel) -> int:
    return min(model.fitted.TYPICAL_ROWS for model in models)


def _score(fitted: FittedMethod[Any], selection: Selection, horizon: int, until: float = -np.inf) -> Floats:
    """Landmarks after `until` face the cycle as earlier ones did or, if there are none, at its long run."""
    times, cycle = selection.landmarks, fitted.predictor.cycle
    cohort = fitted.lenient().read_cohort(selection, horizon, [()] * len(times))
    if cycle:
        seen = times[times <= until]
        times = np.where(times <= until, times, np.resize(seen, len(times)))
        dates = cycle.dates(selection.rows.clock, times, "current" if len(seen) else "long_run")
        cohort.inputs = fitted.at_dates(cohort.inputs, dates)
    return approximate_risk(fitted, cohort, horizon)
