"""Subjects to be scored: each one's terms at a single landmark, built as the fit built them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from riskcast.arrays import Flags, Floats
from riskcast.errors import Notice, quote
from riskcast.panel.grid import Grid
from riskcast.panel.measure import Measured, measure
from riskcast.panel.outcomes import doubtful_statuses
from riskcast.panel.rows import Rows
from riskcast.panel.terms import CategoryTerm, NumberTerm, Term
from riskcast.tables.numbers import refuse_open_points

Known = TypeVar("Known", covariant=True)


@dataclass(frozen=True)
class Recipe:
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

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    def terms_of(self, covariates: Sequence[str]) -> Flags:
        return np.array([term.covariate.label in covariates for term in self.terms for _ in term.names], dtype=bool)

    def lenient(self) -> Self:
        """For judging a fit on other data: a new level is taken as the commonest, and no age is warned of."""
        terms = (replace(term, strict=False) if isinstance(term, CategoryTerm) else term for term in self.terms)
        return replace(self, terms=tuple(terms), longest_follow_up=np.inf)


@dataclass(frozen=True)
class Cohort(Generic[Known]):
    ids: Sequence[str | int]
    landmarks: Floats
    known: Known
    """What the method needs to know of them."""
    notices: list[list[Notice]]


def build_cohort(rows: Rows, landmarks: Floats, recipe: Recipe) -> Cohort[Floats]:
    """Subjects by terms. `rows` are in order, and stop at each subject's landmark."""
    clock, first = rows.clock, rows.first_time()
    align = clock.align if recipe.regular else np.asarray
    position = np.minimum(align(clock.periods(landmarks[rows.subject], rows.time)), 0)
    age = clock.periods(rows.origins(), first) + align(clock.periods(first, landmarks))
    grid = Grid.lay(rows, position, np.ones(len(landmarks), dtype=np.int64), age)

    notices: list[list[Notice]] = [[] for _ in rows.ids]
    values = encode_terms(recipe.terms, grid, recipe, notices)
    _warn_of_times(notices, grid, recipe)
    _warn_of_windows(notices, grid, recipe)
    warn_of_statuses(notices, rows, landmarks)
    return Cohort(rows.ids, landmarks, values, notices)


def encode_terms(terms: Sequence[Term], grid: Grid, recipe: Recipe, notices: list[list[Notice]]) -> Floats:
    columns = [np.empty((0, len(notices)))]
    for term in terms:
        name = term.covariate.column
        if name and not term.names and not grid.rows.table.has(name):
            continue
        if name and recipe.decimal_comma and isinstance(term, NumberTerm):
            refuse_open_points(grid.rows.column(name))
        measured = measure(term.covariate, grid)
        columns.append(term.encode(measured, grid))
        _warn_of_values(notices, term, measured)
    return np.concatenate(columns).T


def warn_of_statuses(notices: list[list[Notice]], rows: Rows, landmarks: Floats) -> None:
    closed, unlisted = doubtful_statuses(rows, landmarks)
    warn(notices, "already_closed", closed, "It has closed; the curves are for a subject still at risk.")
    warn(notices, "unknown_status", unlisted, "It has a status that the spec does not list; is it active?")


def warn(notices: list[list[Notice]], code: str, flags: Flags, detail: str | Callable[[int], str]) -> None:
    for subject in flags.nonzero()[0].tolist():
        notices[subject].append(Notice(code, detail if isinstance(detail, str) else detail(subject)))


def _warn_of_values(notices: list[list[Notice]], term: Term, measured: Measured) -> None:
    name, values = quote(term.covariate.label), measured.values
    if term.covariate.process != "constant":
        warn(notices, "carried_forward", measured.carried, f"{name} is blank; used its last known value.")
    warn(notices, "filled", np.isnan(values), f"{name} has no value; used {term.fill_shown}.")
    if isinstance(term, NumberTerm):
        warn(
            notices,
            "out_of_range",
            term.out_of_range(values),
            lambda at: f"{name} is {values[at]:.6g}, outside the fit's range of {term.low:.6g} to {term.high:.6g}.",
        )


def _warn_of_times(notices: list[list[Notice]], grid: Grid, recipe: Recipe) -> None:
    warn(
        notices,
        "extrapolation",
        grid.age >= recipe.longest_follow_up,
        lambda at: (
            f"The landmark is {grid.age[at]:.6g} periods from the origin, and the fit followed no subject beyond "
            f"{recipe.longest_follow_up:.6g}; the curves are an extrapolation."
        ),
    )
    warn(
        notices,
        "stale_history",
        grid.silence >= recipe.longest_silence + 1,
        lambda at: f"The last row is {grid.silence[at]:.6g} periods before the landmark, older than any in the fit.",
    )


def _warn_of_windows(notices: list[list[Notice]], grid: Grid, recipe: Recipe) -> None:
    if window := max((term.covariate.window or 0 for term in recipe.terms), default=0):
        sent = grid.points_behind + 1
        # With no origin to go by, a young subject looks the same as an old one whose past was left out.
        may_be_older = (grid.age >= sent) | grid.rows.spec.counts_from_first_row
        warn(
            notices,
            "short_history",
            (sent < window) & may_be_older,
            lambda at: f"The rows cover {sent[at]} of the {window} periods in a window. Send any earlier ones too.",
        )
