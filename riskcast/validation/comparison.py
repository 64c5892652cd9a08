"""Two specs on the same trials."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError
from riskcast.spec import Cause, Spec
from riskcast.spec.codes import code_key
from riskcast.validation.summary import HorizonSummary
from riskcast.validation.tallies import Measure, Tally

OTHER_SPEC = "The spec in `compare_with`"


@dataclass(frozen=True)
class Difference:
    """One measure of both specs, at one horizon.

    Attributes
    ----------
    horizon : int
        In periods.
    measure : {"auc", "brier", "quantile_score"}
        A higher AUC is better, and a lower Brier or quantile score.
    own, other : float
        Its value for the spec that was tested, and for the one that it was compared with.
    difference : float
        `own` minus `other`.
    lower, upper : float or None
        The difference's confidence limits, paired and clustered by subject. None where there are too few events, and
        for the quantile score, which is not a mean over subjects.
    """

    horizon: int
    measure: Literal["auc", "brier", "quantile_score"]
    own: float
    other: float
    difference: float
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True)
class Comparison:
    """How another spec did on the same trials.

    Attributes
    ----------
    spec : Spec
        The other spec.
    horizons : list of HorizonSummary
        Its own results.
    differences : list of Difference
        The two side by side, by horizon and measure.
    """

    spec: Spec
    horizons: list[HorizonSummary]
    differences: list[Difference]


def check_comparable(spec: Spec, other: Spec) -> None:
    """The exits may be grouped in another way, since the measures only tell the event from everything else."""

    def parts(each: Spec) -> dict[str, object]:
        event, *exits = (set(_tests(cause, each)) for cause in each.causes)
        return {
            "data": each.data,
            "period": each.period,
            "event": event,
            "exits": set().union(*exits),
        }

    for (name, own), theirs in zip(parts(spec).items(), parts(other).values(), strict=True):
        if own != theirs:
            detail = f"{OTHER_SPEC} differs in its `{name}`, so it would not face the same trials. Make them agree."
            raise InputError("invalid_request", detail)


def _tests(cause: Cause, spec: Spec) -> Iterator[object]:
    """One for each code, so that grouping them in another way gives the same set."""
    if cause.time:
        yield cause.time
    for rule in cause.rules(spec.data.status):
        yield from ((rule.column, code_key(code), rule.provided) for code in rule.codes) if rule.codes else [rule]


def check_same_outcomes(book: SurvivalData, other: SurvivalData) -> None:
    """Comparable specs can still take a status or a time from different tables."""
    own, theirs = (
        (each.entry, each.end, each.cause == 0, each.cause == ACTIVE) for each in (book.histories, other.histories)
    )
    if not all(map(np.array_equal, own, theirs)):
        detail = f"{OTHER_SPEC} reads other outcomes. Join the columns of `data` from the same tables in both."
        raise InputError("invalid_request", detail)


def differences(
    own: HorizonSummary, other: HorizonSummary, tallies: tuple[Tally, Tally], level: float
) -> Iterator[Difference]:
    first, second = tallies
    for name in ("auc", "brier"):
        mine, theirs = getattr(first, name), getattr(second, name)
        if mine and theirs:
            gap = Measure(mine.estimate - theirs.estimate, mine.influence - theirs.influence)
            yield Difference(own.horizon, name, mine.estimate, theirs.estimate, gap.estimate, *first.limits(gap, level))
    if own.quantile_score is not None and other.quantile_score is not None:
        scores = own.quantile_score, other.quantile_score
        yield Difference(own.horizon, "quantile_score", *scores, scores[0] - scores[1])
