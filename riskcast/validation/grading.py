"""A backtest's results by grade: Jeffreys' test of each grade's PD, and the migration between grades."""

from dataclasses import dataclass
from functools import reduce
from operator import add

from scipy.special import betaincinv

from riskcast.data.clock import Clock
from riskcast.validation.grade_windows import ENDINGS, GradeWindow
from riskcast.validation.metrics import jeffreys_p_value
from riskcast.validation.summary import without_overlap


@dataclass(frozen=True, kw_only=True)
class GradeSummary:
    """A grade's PD beside its default rate. The rates and the test are None if no outcome in the grade is known.

    Attributes
    ----------
    grade : str
        Its name on the master scale.
    landmark : str, number or None
        The start of the window. None where windows are pooled.
    subjects, events : int
        Those in the grade at the landmark, and their recorded events. Neither is weighted.
    predicted : float or None
        Their mean PD.
    observed, observed_lower, observed_upper : float or None
        The default rate, which allows for censoring and sampling weights, and its two-sided Jeffreys interval.
    effective_subjects : float
        The N of the test and the interval. With no censoring and no weights, it equals `subjects`.
    p_value : float or None
        Jeffreys' one-sided test: near 0 if the PD is too low. It takes the events as independent.
    too_low : bool
        Whether `p_value` is under 1 minus the backtest's level, with `observed` above `predicted`.
    """

    grade: str
    landmark: str | int | float | None
    subjects: int
    events: int
    predicted: float | None = None
    observed: float | None = None
    observed_lower: float | None = None
    observed_upper: float | None = None
    effective_subjects: float = 0.0
    p_value: float | None = None
    too_low: bool = False


@dataclass(frozen=True)
class Migration:
    """A row of the migration matrix: where a grade's subjects were at the end of the horizon.

    Attributes
    ----------
    grade : str
        The grade at the landmark.
    counts : list of int
        The subjects in each grade of the scale, from the best; then those with the event, those with an exit, and
        those censored.
    shares : list of float or None
        The same as shares of the row, with any sampling weights. None if the grade had no subjects.
    """

    grade: str
    counts: list[int]
    shares: list[float] | None


@dataclass(frozen=True)
class Grading:
    """A backtest's results on the spec's master scale.

    Attributes
    ----------
    horizon : int
        Of the graded PD and of the migration, in periods.
    landmarks : list of str or number
        Those that `grades` and `migration` pool. Their windows do not overlap, so no event counts twice.
    grades : list of GradeSummary
        One for each grade of the scale, from the best.
    migration : list of Migration
        One for each grade. The fit that gave a subject its first grade gives the later one, from the rows known then.
    by_landmark : list of GradeSummary
        Each grade at each landmark that was followed to the horizon, whether or not it is pooled.
    """

    horizon: int
    landmarks: list[str | int | float]
    grades: list[GradeSummary]
    migration: list[Migration]
    by_landmark: list[GradeSummary]


def summarise_grades(windows: list[GradeWindow], clock: Clock, level: float) -> Grading | None:
    """None if there are no windows. The folds of a landmark hold different subjects, so they make one window."""
    if not (windows and (scale := clock.spec.master_scale)):
        return None
    names, horizon = [grade.name for grade in scale.grades], clock.spec.grade_horizon
    times = sorted({each.time for each in windows})
    merged = [reduce(add, (each for each in windows if each.time == time)) for time in times]
    disjoint = [merged[at] for at in without_overlap(times, horizon, clock)]
    pooled = reduce(add, disjoint)
    moves = zip(names, pooled.sums["moves"], pooled.sums["weighted_moves"], strict=True)
    return Grading(
        horizon,
        [clock.show(each.time) for each in disjoint],
        [_summary(pooled, at, name, None, level) for at, name in enumerate(names)],
        [
            Migration(name, counts.astype(int).tolist(), (weights / weights.sum()).tolist() if counts.any() else None)
            for name, counts, weights in moves
        ],
        [_summary(each, at, name, clock.show(each.time), level) for each in merged for at, name in enumerate(names)],
    )


def _summary(window: GradeWindow, at: int, name: str, landmark: str | int | float | None, level: float) -> GradeSummary:
    sums = {key: float(each[at].sum()) for key, each in window.sums.items()}
    subjects, events = int(sums["moves"]), int(window.sums["moves"][at, -len(ENDINGS)])
    predicted = sums["pd"] / sums["weighted_moves"] if subjects else None
    if predicted is None or not sums["known"]:
        return GradeSummary(grade=name, landmark=landmark, subjects=subjects, events=events, predicted=predicted)
    total = sums["cases"] + sums["controls"]
    rate, size = sums["cases"] / total, sums["known"]
    if 0 < rate < 1:
        # So many unweighted subjects, all followed to the horizon, would give a rate of the same variance.
        variance = (
            sums["numerator_squared"] - 2 * rate * sums["product"] + rate**2 * sums["denominator_squared"]
        ) / total**2
        size = float(f"{rate * (1 - rate) / variance:.12g}")
    lower, upper = betaincinv(rate * size + 0.5, (1 - rate) * size + 0.5, [(1 - level) / 2, (1 + level) / 2]).tolist()
    p_value = jeffreys_p_value(size, rate * size, predicted)
    return GradeSummary(
        grade=name,
        landmark=landmark,
        subjects=subjects,
        events=events,
        predicted=predicted,
        observed=rate,
        observed_lower=min(lower, rate),
        observed_upper=max(upper, rate),
        effective_subjects=size,
        p_value=p_value,
        # The prior alone gives a small p-value to a grade that expects almost no events and has none.
        too_low=p_value < 1 - level and rate > predicted,
    )
