"""A fit's check of its own calibration, by age at the landmark, by horizon and by risk group.

The method and its measured error rates are in docs/methods/calibration.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from riskcast.data.selection import Selection
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, counted, list_some, quote
from riskcast.methods.cycle.credit_cycle import CreditCycle
from riskcast.methods.interface import FittedMethod
from riskcast.numerics.arrays import Flags, Floats, Ints, count_within
from riskcast.spec import Spec

# Shared out among the checks. They overlap, so false alarms are far rarer than this.
_SIGNIFICANCE = 0.1
# A gap matters if it is this share of the larger figure, or this much outright...
_RELATIVE_GAP, _ABSOLUTE_GAP = 0.2, 0.05
# ...and this share of the whole cohort's risk, so that a group with next to none raises no alarm.
_GAP_OF_COHORT = 0.1
_AGE_LEVELS = (0.25, 0.5, 0.8)
_SAFEST, _RISKIEST = (0.2, 0.5), (0.05, 0.2, 0.5)
_MOST_CELLS, _FEWEST_SAMPLED = 200_000, 500
_MOST_LEVELS = 4
_EVERYONE = "subjects"
_TINY = 1e-12


@dataclass(frozen=True)
class Comparison:
    """One group's probability of the event within one horizon."""

    age: int | None
    """At the landmark, in periods; None for the cohort at entry."""
    group: str
    """Which of the cohort's subjects, in words."""
    horizon: int
    predicted: float
    observed: float
    std_error: float
    """Of their difference."""
    cohort_risk: float

    @property
    def gap(self) -> float:
        return abs(self.observed - self.predicted)

    @property
    def matters(self) -> bool:
        least = min(_RELATIVE_GAP * max(self.observed, self.predicted), _ABSOLUTE_GAP)
        return self.gap > max(least, _GAP_OF_COHORT * self.cohort_risk)


@dataclass(frozen=True)
class _Group:
    """Some subjects, followed from a landmark."""

    weights: Floats
    exposure: Floats
    """Subjects by steps: 1 while at risk, and a part for the step in which one is censored."""
    outcomes: Flags
    """Causes by subjects by steps, like the next."""
    chances: Floats

    def take(self, chosen: Flags) -> Self:
        outcomes, chances = self.outcomes[:, chosen], self.chances[:, chosen]
        return type(self)(
            self.weights[chosen],
            self.exposure[chosen],
            outcomes,
            chances,
        )

    def compare(self, horizons: Ints) -> Floats:
        """F as predicted, F by Aalen-Johansen, and the standard error of their difference, each by horizon."""
        weights, expected = self.weights, self.chances * self.exposure
        at_risk = np.maximum(weights @ self.exposure, _TINY)
        mean_chances = weights @ expected / at_risk
        predicted, observed = _incidence(mean_chances), _incidence(weights @ self.outcomes / at_risk)

        # The slopes of F in each step's count of each cause: causes by steps by horizons.
        staying = np.maximum(1 - mean_chances.sum(axis=0), _TINY)
        later = (predicted[horizons - 1] - predicted[:, None]) / staying[:, None]
        slopes = np.repeat(-later[None], len(expected), axis=0)
        slopes[0] += np.append(1, staying.cumprod()[:-1])[:, None]
        slopes *= (np.arange(len(at_risk))[:, None] < horizons) / at_risk[:, None]

        # The residuals understate the variance where there are too few events, and the model where there are too many.
        by_residuals = weights**2 @ ((self.outcomes - expected) @ slopes).sum(axis=0) ** 2
        of_events = weights[self.outcomes[0].any(axis=1)]
        event_weight = of_events.mean() if len(of_events) else weights.mean()
        by_model = event_weight * (weights @ (expected[0] * (1 - self.chances[0]))) @ slopes[0] ** 2
        return np.array([predicted[horizons - 1], observed[horizons - 1], np.sqrt(np.maximum(by_residuals, by_model))])


def calibration_notices(fitted: FittedMethod[Any], book: SurvivalData) -> list[Notice]:
    """A warning of the clearest miss, if any is beyond chance and large enough to matter."""
    comparisons = list(compare_cohorts(fitted, book))
    critical = -ndtri(_SIGNIFICANCE / 2 / len(comparisons))
    misses = [each for each in comparisons if each.matters and each.gap > critical * each.std_error > 0]
    if not misses:
        return []
    worst = max(misses, key=lambda each: (each.group == _EVERYONE, each.gap / each.std_error))
    detail = (
        f"For {_place(worst, book.spec)}, the model gives {quote(book.spec.event.name)} a probability of "
        f"{100 * worst.predicted:.3g}% within {counted(worst.horizon, 'period')}, and its own data show "
        f"{100 * worst.observed:.3g}%. It misses in {len(misses)} of {len(comparisons)} checks by age, horizon and "
        f"group. {_repair(book.spec)}"
    )
    return [Notice("miscalibrated", detail)]


def compare_cohorts(fitted: FittedMethod[Any], book: SurvivalData) -> Iterator[Comparison]:
    fitted, histories, duration = fitted.lenient(), book.histories, book.timing.duration
    first_age = book.clock.periods(histories.origin, histories.entry)
    # By the order of the ids, so that the order of the rows has no bearing.
    luck = np.random.default_rng(0).random((2, len(duration)))[:, histories.rows.ranks()]
    ages = np.quantile(first_age + luck[0] * duration, _AGE_LEVELS, weights=duration, method="inverted_cdf")
    for age in (None, *np.unique(np.floor(ages)).astype(np.int64).tolist()):
        waits = np.zeros(len(duration)) if age is None else np.ceil(age - first_age)
        at_risk = (waits >= 0) & (waits < duration)
        if at_risk.any() and (age is None or waits[at_risk].any()):
            cohort, groups = _follow(fitted, book, np.flatnonzero(at_risk), waits.astype(np.int64), luck[1])
            yield from _by_group(cohort, groups, age)


def _follow(
    fitted: FittedMethod[Any], book: SurvivalData, subjects: Ints, waits: Ints, luck: Floats
) -> tuple[_Group, dict[str, Flags]]:
    """A sample of the subjects, each from so many periods after its entry, and the groups to check among them.
    `waits` and `luck` cover the whole book."""
    spec, cause, left = book.spec, book.histories.cause, book.timing.duration - waits
    # Past its first period, a forecast with an external covariate rests on a scenario and not on the model alone.
    steps = 1 if spec.following("external") else min(spec.horizon, int(np.ceil(left[subjects].max())))
    size = min(fitted.TYPICAL_ROWS, max(_FEWEST_SAMPLED, _MOST_CELLS / (steps + waits[subjects].mean())))
    shares = _sampling_shares((cause[subjects] == 0) & (left[subjects] <= steps), size)
    sampled = luck[subjects] < shares
    subjects, weights = subjects[sampled], 1 / shares[sampled]
    if book.weights is not None:
        weights *= book.weights[subjects]

    selection = _at_landmarks(book, subjects, waits[subjects])
    inputs = fitted.cohort(selection, steps, [()] * len(subjects), "long_run").inputs
    chances = fitted.predictor.step_chances(fitted.predictor.rough(inputs), steps)
    left, cause = left[subjects, None] - np.arange(steps), cause[subjects, None]
    exposure = np.where(cause == ACTIVE, left.clip(0, 1), left > 0)
    outcomes = (cause == np.arange(len(chances))[:, None, None]) & (left > 0) & (left <= 1)
    # Risk is ranked with no cycle, since the cycle's ratios come from the outcomes.
    groups = dict(_risk_groups(_incidence(chances)[:, -1], weights)) | dict(_levels(fitted, inputs))
    if cycle := fitted.predictor.cycle:
        dates = cycle.calendar.dates(book.clock, book.histories.entry[subjects]) + waits[subjects]
        chances = _as_the_cycle_went(chances, cycle, dates)
    return _Group(weights, exposure, outcomes, chances), groups


def _sampling_shares(has_event: Flags, size: float) -> Floats:
    """Events are scarce and tell the most, so they may take up half of the sample."""
    events, others = has_event.sum(), (~has_event).sum()
    taken = min(events, max(size / 2, size - others))
    return np.minimum(np.where(has_event, taken / max(events, 1), (size - taken) / max(others, 1)), 1)


def _at_landmarks(book: SurvivalData, subjects: Ints, waits: Ints) -> Selection:
    histories, rows = book.histories, book.histories.rows
    first, stop = np.searchsorted(rows.subject, [subjects, subjects + 1])
    own, owner = np.repeat(first, stop - first) + count_within(stop - first), np.arange(len(first)).repeat(stop - first)
    known = book.timing.position[own] <= waits[owner]
    sample = replace(
        rows.take(own[known]),
        ids=[rows.ids[at] for at in subjects.tolist()],
        subject=owner[known],
        latest=np.full(len(subjects), np.inf),
        origin=histories.origin[subjects],
    )
    # A regular report may come a little after its day.
    landmarks = book.clock.after(histories.entry[subjects], waits)
    np.maximum.at(landmarks, sample.subject, sample.time)
    return Selection(sample, landmarks, [])


def _as_the_cycle_went(chances: Floats, cycle: CreditCycle, dates: Ints) -> Floats:
    """With each hazard scaled by its period's ratio of outcomes to expected ones, so that a crisis is no miss."""
    ratios = (np.array(cycle.observed) + 0.5 * np.exp(cycle.long_run())[:, None]) / (np.array(cycle.expected) + 0.5)
    steps = np.arange(chances.shape[2])
    periods = ((dates[:, None] + steps - cycle.first_date) // cycle.width).clip(0, ratios.shape[1] - 1)
    multipliers = ratios[np.array(cycle.series_at)[:, None, steps], periods]
    reached = np.maximum(1 - chances.cumsum(axis=0) + chances, _TINY)
    rates = -np.log(np.maximum(1 - chances / reached, _TINY)) * multipliers
    return np.asarray(np.exp(rates - rates.cumsum(axis=0)) * -np.expm1(-rates))


def _risk_groups(risk: Floats, weights: Floats) -> Iterator[tuple[str, Flags]]:
    for word, keys, shares in (("safest", risk, _SAFEST), ("riskiest", -risk, _RISKIEST)):
        for cut in np.quantile(keys, shares, weights=weights, method="inverted_cdf"):
            yield f"the {word} {np.average(keys <= cut, weights=weights):.0%} of subjects", keys <= cut


def _levels(fitted: FittedMethod[Any], inputs: Any) -> list[tuple[str, Flags]]:
    """The commonest of the categories' levels that have a term."""
    values = dict(zip(fitted.pipeline.names, fitted.term_values(inputs).T, strict=True))
    names = (name for term in fitted.pipeline.terms for name in term.level_names()[0])
    levels = [(f"subjects with {quote(name)}", values[name] > 0.5) for name in names]
    return sorted(levels, key=lambda each: -each[1].sum())[:_MOST_LEVELS]


def _by_group(cohort: _Group, groups: dict[str, Flags], age: int | None) -> Iterator[Comparison]:
    steps = cohort.exposure.shape[1]
    horizons = np.unique([1, -(-steps // 4), -(-steps // 2), steps])
    found = {_EVERYONE: cohort.compare(horizons)}
    found |= {name: cohort.take(own).compare(horizons) for name, own in groups.items() if own.any() and not own.all()}
    for name, (predicted, observed, error) in found.items():
        for figures in zip(
            *(each.tolist() for each in (horizons, predicted, observed, error, found[_EVERYONE][1])), strict=True
        ):
            yield Comparison(age, name, *figures)


def _incidence(chances: Floats) -> Floats:
    """F by step, from chances with the causes first and the steps last."""
    reached = np.ones_like(chances[0])
    reached[..., 1:] = (1 - chances[..., :-1].sum(axis=0)).cumprod(axis=-1)
    return np.asarray((reached * chances[0]).cumsum(axis=-1))


def _place(miss: Comparison, spec: Spec) -> str:
    start = "entry" if spec.counts_from_first_row else "their origin"
    when = "at entry" if miss.age is None else f"{counted(miss.age, 'period')} after {start}"
    return f"{miss.group} {when}"


def _repair(spec: Spec) -> str:
    straight = [each for each in spec.covariates if each.kind == "number" and not (each.shape or each.spline)]
    shaped = {each.kind for each in spec.covariates if each.shape}
    repairs = []
    if spec.method == "joint":
        repairs.append("more pieces in `options.baseline`")
        if constants := [quote(each.label) for each in straight if not each.moves]:
            repairs.append(f"a `spline` on {list_some(constants, len(constants))}")
        if any(each.moves for each in spec.covariates):
            repairs.append("another `process` or `transform` for the covariates that move")
    else:
        if "time_since_origin" not in shaped:
            origin = ", with a `data.origin`" if spec.counts_from_first_row else ""
            repairs.append(f'the age as {{"kind": "time_since_origin", "shape": "auto"}}{origin}')
        if names := [quote(each.label) for each in straight]:
            repairs.append(f'"shape": "auto" on {list_some(names, len(names))}')
        if "time_to_maturity" not in shaped:
            repairs.append("a shaped `time_to_maturity`, if subjects have a fixed term")
    if not repairs:
        return "Add covariates that set these subjects apart, or fit them separately."
    return f"Try {'; or '.join(repairs)}."
