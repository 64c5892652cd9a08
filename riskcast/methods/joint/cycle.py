"""The credit cycle in a joint model: its counts come from the model's own forecasts, and it scales their hazards."""

from collections.abc import Callable

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.selection import Selection, at_risk_in
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.methods.cycle.outlook import Outlook
from riskcast.numerics.arrays import Floats, Ints, at_start

_MOST_LANDMARKS, _MOST_SUBJECTS = 32, 3000
_TINY = 1e-300


def count_outcomes(
    book: SurvivalData, calendar: Calendar, forecast: Callable[[Selection, int], Floats], tick: Callable[[], None]
) -> Floats:
    """The outcomes seen and expected, each as causes by periods. `forecast` gives `step_chances`.

    Each landmark's forecast serves until the next. Everyone's outcomes count, but only a sample is forecast for.
    """
    causes, spacing = len(book.spec.causes), -(-calendar.periods // _MOST_LANDMARKS)
    counts, sample = np.zeros((2, causes, calendar.periods)), book.sample(_MOST_SUBJECTS, 0)
    dates = np.arange(0, calendar.periods, spacing)
    for date, time in zip(dates.tolist(), calendar.times(book.clock, dates).tolist(), strict=True):
        tick()
        if (found := at_risk_in(sample.as_of(time), time)) is None:
            continue
        selection, sampled = found
        everyone = sampled if sample is book else (at_risk_in(book.as_of(time), time) or found)[1]
        steps = min(spacing, calendar.periods - date)
        chances = forecast(selection, steps)
        exposure, outcome = _follow(book, everyone, time, steps)
        in_sample = exposure[np.searchsorted(everyone, sampled)]
        mean_chance = (chances * in_sample).sum(axis=1) / np.maximum(in_sample.sum(axis=0), _TINY)
        counts[0, :, date : date + steps] = [(exposure * (outcome == at)).sum(axis=0) for at in range(causes)]
        counts[1, :, date : date + steps] = mean_chance * exposure.sum(axis=0)
    counts[0] *= counts[1] > 0
    if book.weights is not None:
        counts /= np.array([typical_weight(book.weights, book.histories.cause == at) for at in range(causes)])[:, None]
    return counts


def _follow(book: SurvivalData, numbers: Ints, time: float, steps: int) -> tuple[Floats, Ints]:
    """Subjects by steps: the weight at risk, which is a part for one censored in the step, and the outcome."""
    wait, cause = book.time_to_end(numbers, time)
    left = wait[:, None] - np.arange(steps)
    exposure = np.where(cause[:, None] == ACTIVE, left.clip(0, 1), left > 0)
    if book.weights is not None:
        exposure *= book.weights[np.searchsorted(book.number, numbers), None]
    return exposure, np.where(left <= 1, cause[:, None], ACTIVE)


def with_cycle(hazards: Floats, causes: int, outlook: Outlook, nudges: Floats | float = 0.0) -> Floats:
    """The predictor's curves, as cumulative hazards by subjects by horizons, averaged over the cycle's future.

    `nudges` moves each cause's log multiplier by so many of its standard errors.
    """
    factors = np.exp(np.reshape(nudges, (-1, 1, 1)) * outlook.errors[:, : hazards.shape[2]])
    rates = outlook.average(_step_rates(hazards, causes).swapaxes(1, 2) * factors)[0].swapaxes(1, 2)
    found = hazards.copy()
    found[causes] = rates.sum(axis=0).cumsum(axis=1)
    incidence = (np.exp(-at_start(found[causes])) * _step_chances(rates)).cumsum(axis=2)
    for cause in range(causes):
        rest = np.exp(-found[causes]) + np.delete(incidence, cause, axis=0).sum(axis=0)
        found[cause] = as_hazard(incidence[cause], rest)
    if len(hazards) > causes + 2:
        alone = np.diff(hazards[-1], prepend=0).T[None] * factors[:1]
        found[-1] = outlook.average(alone)[0][0].T.cumsum(axis=1)
    return found


def step_chances(hazards: Floats, causes: int) -> Floats:
    return _step_chances(_step_rates(hazards, causes))


def _step_rates(hazards: Floats, causes: int) -> Floats:
    """Causes by subjects by steps: the rates that give these curves if the causes act in turn within each step."""
    chances = np.exp(-at_start(hazards[:causes].swapaxes(1, 2))).swapaxes(1, 2)
    chances *= -np.expm1(-np.diff(hazards[:causes], prepend=0))
    total = np.diff(hazards[causes], prepend=0)
    gone = -np.expm1(-total) * chances.cumsum(axis=0) / np.maximum(chances.sum(axis=0), _TINY)
    cumulative: Floats = np.minimum(-np.log1p(-np.minimum(gone, 1 - 1e-16)), total)
    return np.diff(cumulative, axis=0, prepend=0)


def _step_chances(rates: Floats) -> Floats:
    """Of each cause in each step, for a subject who is active when it begins."""
    return np.asarray(np.exp(rates - rates.cumsum(axis=0)) * -np.expm1(-rates))


def as_hazard(chance: Floats, rest: Floats) -> Floats:
    """−log(1 − chance), where `rest` is 1 − chance. It uses the smaller of the two, which is the more precise."""
    hazard = np.where(chance < 0.5, -np.log1p(-np.minimum(chance, 0.5)), -np.log(np.maximum(rest, _TINY)))
    return np.maximum.accumulate(hazard, axis=1)
