"""Where a fit's data and later data end, and the landmarks between."""

import numpy as np

from riskcast.data.clock import Clock
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError
from riskcast.numerics.arrays import Floats
from riskcast.prediction.fitted_model import FittedModel
from riskcast.spec import Spec
from riskcast.spec.tables import LATEST


def require_calendar(spec: Spec) -> None:
    if not spec.on_calendar:
        detail = (
            "Monitoring needs a calendar: on an age clock, nothing tells which outcomes came after the fit. If the "
            'times are shared by all subjects, set `data.clock` to "calendar". Otherwise use a backtest, and drift.'
        )
        raise InputError("no_calendar", detail)


def for_later_data(spec: Spec) -> Spec:
    """The date of the fit's extract would hide all that has happened since."""
    if spec.data.as_of is None:
        return spec
    return spec.model_copy(update={"data": spec.data.model_copy(update={"as_of": LATEST})})


def first_landmark(model: FittedModel) -> float:
    """The earliest from which the fit saw no outcome. With `status_lead`, its last rows told of one more period."""
    require_calendar(model.spec)
    if model.data.latest_time is None:
        raise InputError("no_reference", "The model was saved without the date at which its data end. Fit it again.")
    return _outcomes_end(Clock(model.spec), model.data.latest_time)


def is_out_of_sample(model: FittedModel, time: float) -> bool:
    clock, first = Clock(model.spec), first_landmark(model)
    if model.spec.data.status_lead:
        # The report that follows the fit's last may come a little before its day.
        return periods_between(clock, first, time) >= 0
    return bool(clock.last_moment(np.array(time)) >= first)


def outcomes_end(book: SurvivalData) -> float:
    return _outcomes_end(book.clock, book.span[1])


def has_rows(book: SurvivalData, time: float) -> bool:
    """Whether the rows reach a landmark. With `status_lead`, the outcomes run a period further."""
    return periods_between(book.clock, time, book.span[1]) >= 0


def count_landmarks(book: SurvivalData, start: float) -> int:
    """To be checked before they are listed, since one mistyped date can make any number."""
    return int(max(np.floor(periods_between(book.clock, start, outcomes_end(book))) + 1, 0))


def landmarks_from(book: SurvivalData, start: float) -> Floats:
    """A period apart, up to the end of the outcomes."""
    clock, end, count = book.clock, outcomes_end(book), count_landmarks(book, start)
    if count == 0:
        return np.empty(0)
    times = np.maximum(at_reports(book, clock.after(start, np.arange(count))), start)
    return times[times <= clock.last_moment(np.array(end))]


def at_reports(book: SurvivalData, times: Floats) -> Floats:
    """Each time, or the day on which most subjects reported for it, such as a month's last business day."""
    days, sizes = np.unique(book.histories.rows.time, return_counts=True)
    found = times.copy()
    for at, time in enumerate(times.tolist()):
        distance = np.abs(book.clock.periods(np.full(len(days), time), days))
        near = sizes * (distance < 0.5)
        if 2 * near.max() > near.sum() and distance[near.argmax()] <= book.clock.slack:
            found[at] = days[near.argmax()]
    return found


def periods_between(clock: Clock, start: float, stop: float) -> float:
    return float(clock.periods(np.array([start]), np.array([stop]), aligned=True)[0])


def _outcomes_end(clock: Clock, last_row: float) -> float:
    return float(clock.after(last_row, np.array([1]))[0]) if clock.spec.data.status_lead else last_row
