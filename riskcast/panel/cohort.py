"""Subjects to be scored: each one's terms at a single landmark, built as the fit built them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from riskcast.arrays import Flags, Floats
from riskcast.errors import InputError, Notice, a_few, quote
from riskcast.panel.grid import Grid
from riskcast.panel.measure import Measured, measure
from riskcast.panel.outcomes import ACTIVE, BLANK, read_statuses
from riskcast.panel.rows import Rows
from riskcast.panel.terms import NumberTerm, Term


@dataclass(frozen=True)
class Recipe:
    """What scoring must know about the data that a model was fitted to."""

    terms: tuple[Term, ...]
    regular: bool
    """Whether rows were regular reports, which are aligned to the grid."""
    longest_follow_up: float
    """In periods from the origin."""
    longest_history: int
    """In periods from entry: how many steps had anyone at risk."""
    longest_silence: float

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]


@dataclass(frozen=True)
class Cohort:
    ids: Sequence[str | int]
    landmarks: Floats
    values: Floats
    """Subjects by terms."""
    notices: list[list[Notice]]


def build_cohort(rows: Rows, landmarks: Floats, recipe: Recipe) -> Cohort:
    """A NaN landmark stands for the time of the subject's last row."""
    landmarks, rows = _up_to_landmarks(rows, landmarks)
    clock, first = rows.clock, rows.first_time()
    align = clock.align if recipe.regular else np.asarray
    position = align(clock.periods(landmarks[rows.subject], rows.time))
    age = clock.periods(rows.origins(), first) + align(clock.periods(first, landmarks))
    grid = Grid.lay(rows, position, np.ones(len(landmarks), dtype=np.int64), age)

    notices: list[list[Notice]] = [[] for _ in rows.ids]
    columns = [np.empty((0, len(landmarks)))]
    for term in recipe.terms:
        measured = measure(term.covariate, grid)
        columns.append(term.encode(measured, grid))
        _warn_of_values(notices, term, measured)
    _warn_of_times(notices, grid, recipe)
    _warn(notices, "already_closed", _closed(rows, landmarks), lambda _: _CLOSED)
    return Cohort(rows.ids, landmarks, np.concatenate(columns).T, notices)


_CLOSED = "Its status is not active by the landmark; the curves are those of a subject that is still at risk."


def _up_to_landmarks(rows: Rows, landmarks: Floats) -> tuple[Floats, Rows]:
    latest = np.full(len(landmarks), -np.inf)
    np.maximum.at(latest, rows.subject, rows.time)
    landmarks = np.where(np.isnan(landmarks), latest, landmarks)
    rows = rows.take(rows.time <= landmarks[rows.subject])
    unseen = np.flatnonzero(np.bincount(rows.subject, minlength=len(landmarks)) == 0)
    if len(unseen):
        subjects = a_few((quote(rows.ids[at]) for at in unseen.tolist()), len(unseen))
        detail = f"There is no row at or before the landmark for subject {subjects}. Add one, or move the landmark."
        raise InputError("no_row_at_landmark", detail)
    if (name := rows.spec.data.end_time) and rows.table.has(name):
        end = rows.clock.read(rows.column(name, required=False))
        rows = replace(rows, end=np.where(np.isnan(end), np.inf, end))
    return landmarks, rows.in_order()


def _closed(rows: Rows, landmarks: Floats) -> Flags:
    data, closed = rows.spec.data, np.zeros(len(landmarks), dtype=bool)
    if rows.table.has(data.status) and (data.end_time is None or rows.table.has(data.end_time)):
        status = read_statuses(rows.column(data.status, required=False), rows.spec)
        landmark = landmarks[rows.subject]
        over = rows.clock.periods(rows.end, landmark) >= 1 if data.status_lead else rows.end <= landmark
        closed[rows.subject[over & (status != ACTIVE) & (status != BLANK)]] = True
    return closed


def _warn(notices: list[list[Notice]], code: str, flags: Flags, detail: Callable[[int], str]) -> None:
    for subject in flags.nonzero()[0].tolist():
        notices[subject].append(Notice(code, detail(subject)))


def _warn_of_values(notices: list[list[Notice]], term: Term, measured: Measured) -> None:
    name, values = quote(term.covariate.label), measured.values
    _warn(notices, "carried_forward", measured.carried, lambda _: f"{name} is blank; used its last known value.")
    _warn(notices, "filled", np.isnan(values), lambda _: f"{name} has no value; used {term.fill_shown}.")
    if isinstance(term, NumberTerm):
        _warn(
            notices,
            "out_of_range",
            term.out_of_range(values),
            lambda at: f"{name} is {values[at]:.6g}, outside the fit's range of {term.low:.6g} to {term.high:.6g}.",
        )


def _warn_of_times(notices: list[list[Notice]], grid: Grid, recipe: Recipe) -> None:
    _warn(
        notices,
        "extrapolation",
        grid.age >= recipe.longest_follow_up,
        lambda at: (
            f"The landmark is {grid.age[at]:.6g} periods from the origin, and the fit followed no subject beyond "
            f"{recipe.longest_follow_up:.6g}; the curves are an extrapolation."
        ),
    )
    _warn(
        notices,
        "stale_history",
        grid.silence >= recipe.longest_silence + 1,
        lambda at: f"The last row is {grid.silence[at]:.6g} periods before the landmark, older than any in the fit.",
    )
