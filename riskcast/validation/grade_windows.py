"""What became of each grade's subjects over one window: from a landmark to the master scale's horizon."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from riskcast.data.selection import at_risk_in
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.data.weights import typical_weight
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Floats, Ints
from riskcast.prediction.grades import grade_places
from riskcast.validation.metrics import IpcwOutcomes
from riskcast.validation.tallies import StoredArray

ENDINGS = ("event", "exit", "censored")
"""The columns of a migration matrix that follow its grades."""


@dataclass(frozen=True)
class GradeWindow:
    time: float
    sums: dict[str, StoredArray]
    """Each has a first axis of grades. Those of different folds and windows add."""

    @classmethod
    def follow(
        cls, fitted: FittedMethod[Any], known: SurvivalData, whole: SurvivalData, time: float, weights: Floats
    ) -> Self | None:
        """`known` is `whole` as of `time`, and `weights` are by a subject's number. None if the spec has no scale, or
        if too few are followed to its horizon."""
        scale, horizon = whole.spec.master_scale, whole.spec.grade_horizon
        if scale is None or (found := _graded_pd(fitted, known, time)) is None:
            return None
        numbers, pd = found
        periods, cause = whole.time_to_end(numbers, time)
        weight, grade, count = weights[numbers], grade_places(scale, pd), len(scale.grades)
        if (outcomes := IpcwOutcomes.within(horizon, periods, cause, weight)) is None:
            return None

        event, exit, censored = range(count, count + len(ENDINGS))
        became = np.full(len(numbers), censored)
        later = float(whole.clock.after(time, np.array([horizon]))[0])
        if regraded := _graded_pd(fitted, whole.as_of(later), later):
            _, first, second = np.intersect1d(numbers, regraded[0], assume_unique=True, return_indices=True)
            became[first] = grade_places(scale, regraded[1][second])
        became[(cause == ACTIVE) & (periods < horizon)] = censored
        became[(cause > 0) & (periods <= horizon)] = exit
        became[outcomes.happened] = event

        # The rate is a ratio, to whose numerator and denominator each subject adds so much. Censoring may differ by
        # grade, and one with too few left to estimate its own takes the whole window's.
        ipcw = outcomes.weight.copy()
        numerator, denominator = ipcw * outcomes.happened, ipcw.copy()
        for own in (grade == each for each in np.unique(grade)):
            if of_grade := IpcwOutcomes.within(horizon, periods[own], cause[own], weight[own]):
                ipcw[own], denominator[own] = of_grade.weight, 1
                numerator[own] = _pseudo_values(of_grade, periods[own], weight[own])
        by_subject = {
            "pd": weight * pd,
            "known": weight * (ipcw > 0),
            "cases": weight * ipcw * outcomes.happened,
            "controls": weight * ipcw * ~outcomes.happened,
            "numerator_squared": (weight * numerator) ** 2,
            "product": weight**2 * numerator * denominator,
            "denominator_squared": (weight * denominator) ** 2,
        }
        sums = {name: np.bincount(grade, each, count).astype(np.float64) for name, each in by_subject.items()}
        for name, each in (("moves", 1), ("weighted_moves", weight)):
            sums[name] = np.zeros((count, censored + 1))
            np.add.at(sums[name], (grade, became), each)
        return cls(time, sums)

    def __add__(self, other: Self) -> Self:
        return replace(self, sums={name: each + other.sums[name] for name, each in self.sums.items()})


def relative_weights(book: SurvivalData) -> Floats:
    """Sampling weights, at a scale on which a subject with the event counts about once."""
    if book.weights is None:
        return np.ones(len(book.number))
    return book.weights / typical_weight(book.weights, book.histories.cause == 0)


def _pseudo_values(outcomes: IpcwOutcomes, periods: Floats, weight: Floats) -> Floats:
    """Each subject's influence on the Aalen-Johansen estimate, plus that estimate. With no censoring it is the outcome.

    Taking the weights for censoring as known would overstate the variance, most of all in a weighted sample.
    """
    lost, cases = outcomes.weight == 0, outcomes.weight * outcomes.happened
    # Censoring follows any outcome at the same time.
    at = 2 * np.unique(periods, return_inverse=True)[1] + lost
    at_risk, cases_to_come = (np.cumsum(np.bincount(at, each)[::-1])[::-1] for each in (weight, weight * cases))
    censored = np.bincount(at, weight * lost)
    risk = np.divide(cases_to_come, at_risk - censored, out=np.zeros(len(at_risk)), where=cases_to_come > 0)
    return np.asarray(cases + lost * risk[at] - np.cumsum(risk * censored / at_risk)[at])


def _graded_pd(fitted: FittedMethod[Any], known: SurvivalData, time: float) -> tuple[Ints, Floats] | None:
    """The numbers of those at risk, and their PDs. Rough draws would move subjects between grades by chance."""
    if (found := at_risk_in(known, time)) is None:
        return None
    (selection, numbers), horizon = found, known.spec.grade_horizon
    cohort = fitted.lenient().cohort(selection, horizon, [()] * len(numbers))
    return numbers, fitted.predictor.probabilities(cohort.inputs, horizon)[:, horizon - 1]
