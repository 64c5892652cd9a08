"""Subjects to be scored: each one's terms at a single landmark, built as the fit built them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np

from riskcast.data.landmarks import LandmarkGrid
from riskcast.data.outcomes import doubtful_statuses
from riskcast.data.rows import Rows
from riskcast.errors import Notice, quote
from riskcast.io.numbers import refuse_open_points
from riskcast.numerics.arrays import Flags, Floats
from riskcast.terms.category import CategoryTerm
from riskcast.terms.definition import Definition
from riskcast.terms.interaction import Factor, InteractionTerm, Term
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import CovariateValues, measure

Inputs = TypeVar("Inputs", covariant=True)


@dataclass(frozen=True)
class TermPipeline:
    """What scoring must know about the data that a model was fitted to."""

    terms: tuple[Term, ...]
    regular: bool
    """Whether rows were regular reports, which are aligned to the grid."""
    decimal_comma: bool
    longest_follow_up: float
    """In periods from the origin."""
    longest_history: int
    """In periods from entry: how many steps had anyone at risk."""
    longest_silence: float
    unused: tuple[tuple[str, str], ...] = ()
    """Each rate and term such that the rate does without the term."""

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    @property
    def is_lenient(self) -> bool:
        return self.longest_follow_up == np.inf

    def definitions(self) -> dict[str, Definition]:
        found: dict[str, Definition] = {}
        for term in self.terms:
            left = (
                tuple(each for each in term.levels if each not in term.flagged)
                if isinstance(term, CategoryTerm)
                else ()
            )
            plain = term.covariate.model_copy(update={"causes": None, "name": None, "reference": None})
            found |= dict.fromkeys(term.names, Definition(plain, left))
        return found

    def terms_of(self, covariates: Sequence[str]) -> Flags:
        return np.array([term.covariate.label in covariates for term in self.terms for _ in term.names], dtype=bool)

    def lenient(self) -> Self:
        """For judging a fit on other data: a new level is taken as the commonest, and nothing is warned of."""
        return replace(self, terms=tuple(map(_lenient, self.terms)), longest_follow_up=np.inf)


def _lenient(term: Any) -> Any:
    if isinstance(term, InteractionTerm):
        return replace(term, factors=(_lenient(term.factors[0]), _lenient(term.factors[1])))
    return replace(term, strict=False) if isinstance(term, CategoryTerm) else term


@dataclass(frozen=True)
class Cohort(Generic[Inputs]):
    ids: Sequence[str | int]
    landmarks: Floats
    inputs: Inputs
    """What the method needs to know of them."""
    notices: list[list[Notice]]
    """By subject. It may be empty under a lenient pipeline."""


def build_cohort(rows: Rows, landmarks: Floats, pipeline: TermPipeline) -> Cohort[Floats]:
    """Subjects by terms. `rows` are in order, and stop at each subject's landmark."""
    clock, first = rows.clock, rows.first_time()
    align = clock.align if pipeline.regular else np.asarray
    position = np.minimum(align(clock.periods(landmarks[rows.subject], rows.time)), 0)
    age = clock.periods(rows.origins(), first) + align(clock.periods(first, landmarks))
    grid = LandmarkGrid.lay(rows, position, np.ones(len(landmarks), dtype=np.int64), age, landmarks)

    if pipeline.is_lenient:
        return Cohort(rows.ids, landmarks, encode_terms(pipeline.terms, grid, pipeline, []), [])
    notices: list[list[Notice]] = [[] for _ in rows.ids]
    values = encode_terms(pipeline.terms, grid, pipeline, notices)
    _warn_of_times(notices, grid, pipeline)
    _warn_of_windows(notices, grid, pipeline)
    warn_of_statuses(notices, rows, landmarks)
    return Cohort(rows.ids, landmarks, values, notices)


def encode_terms(
    terms: Sequence[Term], grid: LandmarkGrid, pipeline: TermPipeline, notices: list[list[Notice]]
) -> Floats:
    columns = [np.empty((0, len(grid.point)))]
    measured: dict[str, CovariateValues] = {}

    def read(term: Factor) -> CovariateValues:
        if (label := term.covariate.label) not in measured:
            found = measured[label] = measure(term.covariate, grid)
            if found.column and pipeline.decimal_comma and isinstance(term, NumberTerm):
                refuse_open_points(found.column)
            if notices:
                _warn_of_values(notices, term, found)
        return measured[label]

    for term in terms:
        if isinstance(term, InteractionTerm):
            columns.append(term.encode({factor.covariate.label: read(factor) for factor in term.factors}))
        elif isinstance(term, NumberTerm) or term.names or grid.rows.table.has(term.covariate.column or ""):
            columns.append(term.encode(read(term)))
    return np.concatenate(columns).T


def warn_of_statuses(notices: list[list[Notice]], rows: Rows, landmarks: Floats) -> None:
    closed, unlisted = doubtful_statuses(rows, landmarks)
    warn(notices, "already_closed", closed, "It has closed; the curves are for a subject still at risk.")
    warn(notices, "unknown_status", unlisted, "It has a status that the spec does not list; is it active?")


def warn(notices: list[list[Notice]], code: str, flags: Flags, detail: str | Callable[[int], str]) -> None:
    for subject in flags.nonzero()[0].tolist():
        notices[subject].append(Notice(code, detail if isinstance(detail, str) else detail(subject)))


def _warn_of_values(notices: list[list[Notice]], term: Factor, measured: CovariateValues) -> None:
    name, values = quote(term.covariate.label), measured.values
    if term.covariate.process != "constant":
        warn(notices, "carried_forward", measured.carried, f"{name} is blank; used its last known value.")
    warn(notices, "filled", np.isnan(values), f"{name} has no value; used {term.fill_shown}.")
    if measured.overdue is not None:
        detail = f"The series of {name} has no recent value at the landmark; used its last one. Add the rest."
        warn(notices, "stale_series", measured.overdue, detail)
    if isinstance(term, CategoryTerm) and term.covariate.pool_below:
        warn(
            notices,
            "unknown_level",
            term.unseen(measured),
            lambda at: (
                f"{name} is {quote(measured.spellings[int(values[at])])}, new to the fit; used {quote(term.pool)}."
            ),
        )
    if isinstance(term, NumberTerm):
        warn(
            notices,
            "out_of_range",
            term.out_of_range(values),
            lambda at: f"{name} is {values[at]:.6g}, outside the fit's range of {term.low:.6g} to {term.high:.6g}.",
        )


def _warn_of_times(notices: list[list[Notice]], grid: LandmarkGrid, pipeline: TermPipeline) -> None:
    warn(
        notices,
        "extrapolation",
        grid.age >= pipeline.longest_follow_up,
        lambda at: (
            f"The landmark is {grid.age[at]:.6g} periods from the origin, and the fit followed no subject beyond "
            f"{pipeline.longest_follow_up:.6g}; the curves are an extrapolation."
        ),
    )
    warn(
        notices,
        "stale_history",
        grid.silence >= pipeline.longest_silence + 1,
        lambda at: f"The last row is {grid.silence[at]:.6g} periods before the landmark, older than any in the fit.",
    )


def _warn_of_windows(notices: list[list[Notice]], grid: LandmarkGrid, pipeline: TermPipeline) -> None:
    own = (term.covariate for term in pipeline.terms if not grid.rows.spec.series_of(term.covariate.column))
    if (window := max((covariate.periods_read for covariate in own), default=1)) > 1:
        sent = grid.points_behind + 1
        # With no origin to go by, a young subject looks the same as an old one whose past was left out.
        may_be_older = (grid.age >= sent) | grid.rows.spec.counts_from_first_row
        warn(
            notices,
            "short_history",
            (sent < window) & may_be_older,
            lambda at: (
                f"The rows cover {sent[at]} of the {window} periods that the model reads. Send any earlier ones too."
            ),
        )
