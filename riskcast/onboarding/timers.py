"""A draft's age and time to maturity: the covariates that move on by themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.subject_outcomes import SubjectOutcomes

_MATURITY_WORDS = "mat(ur(ity|es?))? expir(y|es|ation)"
_LENGTH_WORDS = "to left rem(aining)? original orig term days months years"
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Timer:
    covariate: dict[str, Any]
    reason: str
    values: Floats
    """In periods, for each at-risk row."""


def age_timer(outcomes: SubjectOutcomes) -> Timer | None:
    """None unless the origin is known, or the times count from it."""
    rows = outcomes.rows
    if rows.spec.counts_from_first_row or outcomes.duration.max() <= 1:
        return None
    ages = rows.clock.periods(outcomes.origin[outcomes.subject], outcomes.row_start)
    return Timer(
        {"kind": "time_since_origin", "shape": "auto"}, "not a column: it lets the rates change with age", ages
    )


def maturity_timer(profile: ColumnProfile, times: Floats, outcomes: SubjectOutcomes) -> Timer | None:
    """None unless the column plainly holds each subject's maturity on the data's clock. `times` is by at-risk row."""
    clock = outcomes.rows.clock
    if profile.error or profile.kind != ("date" if clock.spec.dated else "number"):
        return None
    if not profile.name_has(_MATURITY_WORDS) or (profile.kind == "number" and profile.name_has(_LENGTH_WORDS)):
        return None
    if (maturity := outcomes.static_values(times)) is None or np.isnan(times).any():
        return None
    # Subjects start before their maturity, and few outlast it by long.
    term = clock.periods(outcomes.entry, maturity)
    if ((term > 0) & (outcomes.duration <= 1.5 * term + 1)).mean() < _NEARLY_ALL:
        return None
    covariate = {"column": profile.name, "kind": "time_to_maturity", "shape": "auto"}
    reason = "it holds each subject's maturity, so the rates may change with the time left"
    return Timer(covariate, reason, clock.periods(outcomes.row_start, times))


def follows_from(values: Floats, timers: list[Timer]) -> bool:
    """Whether a column is a linear function of the timers, as an age, a term or the time left is."""
    if not timers or np.isnan(values).any() or np.ptp(values) == 0:
        return False
    design = np.column_stack([np.ones(len(values)), *(each.values for each in timers)])
    residuals = values - design @ np.linalg.lstsq(design, values)[0]
    return bool(residuals.std() < 1e-6 * values.std())
