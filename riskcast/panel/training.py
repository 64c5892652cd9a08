"""The panel that a model is fitted to: every subject at every landmark."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from riskcast.arrays import Flags, Floats, Ints
from riskcast.errors import InputError, Notice, a_few, quote
from riskcast.panel.cohort import Recipe
from riskcast.panel.grid import Grid
from riskcast.panel.measure import measure
from riskcast.panel.moments import Moments
from riskcast.panel.outcomes import ACTIVE, Histories, read_histories
from riskcast.panel.rows import Rows
from riskcast.panel.summary import BlankCount, DataSummary, OutcomeCount
from riskcast.panel.terms import Term, learn_term
from riskcast.spec import Spec
from riskcast.tables.table import DECIMAL

MOST_PERSON_PERIODS = 50_000_000
MOST_CELLS = 500_000_000
MOST_TERMS = 500
_ENDS_THAT_SHOW_A_PATTERN = 20


@dataclass(frozen=True)
class Panel:
    spec: Spec
    recipe: Recipe
    values: Floats
    """Terms by landmarks; the landmarks are in order of subject and time."""
    moments: Moments
    duration: Floats
    """By subject: periods from its first landmark to its end. It has `ceil(duration)` landmarks."""
    cause: Ints
    summary: DataSummary
    notices: tuple[Notice, ...]


def build_panel(frame: pl.DataFrame, spec: Spec) -> Panel:
    histories = read_histories(Rows.from_frame(frame, spec))
    rows, clock = histories.rows, histories.rows.clock
    position = clock.periods(histories.entry[rows.subject], rows.time)
    regular = clock.is_regular(position)
    position = clock.align(position) if regular else position
    duration = _durations(histories, position, regular)
    exposed = duration > 0
    cause = histories.cause[exposed]
    _check_size(np.ceil(duration).sum(), len(spec.covariates))
    _check_events(spec, cause, int((histories.cause == 0).sum()))

    first_age = clock.periods(histories.origin, histories.entry)
    grid = Grid.lay(rows, position, np.ceil(duration).astype(np.int64), first_age)
    terms, values, blanks = _learn_terms(spec, grid)
    moments = Moments.of(values)
    keep = moments.informative()
    names = [name for term in terms for name in term.names]
    dropped = [name for name, kept in zip(names, keep, strict=True) if not kept]
    single_level = [term.covariate.label for term in terms if not term.names]
    recipe = Recipe(
        terms=tuple(filter(None, (term.without(dropped) for term in terms))),
        regular=regular,
        decimal_comma=DECIMAL in frame and "," in frame[DECIMAL],
        longest_follow_up=float((first_age + duration)[exposed].max()),
        longest_history=int(np.ceil(duration.max())),
        longest_silence=float(grid.silence.max()),
    )
    summary = DataSummary(
        rows=frame.height,
        subjects=len(cause),
        person_periods=len(grid.point),
        outcomes=tuple(OutcomeCount(each.name, int((cause == at).sum())) for at, each in enumerate(spec.causes)),
        censored=int((cause == ACTIVE).sum()),
        duplicate_rows=histories.duplicate_rows,
        rows_after_outcome=histories.rows_after_outcome,
        rows_without_length=histories.rows_without_length,
        subjects_without_exposure=int((~exposed).sum()),
        gaps=histories.gaps,
        blanks=blanks,
        dropped_terms=(*single_level, *dropped),
    )
    notices = (
        *summary.notices(),
        *(Notice("dropped_term", f"Dropped {quote(name)}: it has one level.") for name in single_level),
        *_term_notices(names, moments, keep),
        *_layout_notices(histories, regular or not position.any()),
    )
    values = values if keep.all() else values[keep]
    return Panel(spec, recipe, values, moments.take(keep), duration[exposed], cause, summary, notices)


def _durations(histories: Histories, position: Floats, regular: bool) -> Floats:
    rows, closed = histories.rows, histories.cause != ACTIVE
    exact = rows.clock.periods(histories.entry, histories.end)
    duration = exact.copy()
    # One cause may be dated to the day while another shows only in the regular reports.
    for group in (histories.cause == cause for cause in np.unique(histories.cause)):
        if (regular or group.sum() >= _ENDS_THAT_SHOW_A_PATTERN) and rows.clock.is_regular(exact[group]):
            duration[group] = rows.clock.align(exact[group])
    last_seen = np.zeros(len(exact))
    earlier = rows.time < histories.end[rows.subject]
    np.maximum.at(last_seen, rows.subject[earlier], position[earlier])
    # Aligning must not move an outcome back onto a report at which the subject was still active.
    return np.where(closed & (duration <= last_seen), exact, duration) + histories.lead


def _learn_terms(spec: Spec, grid: Grid) -> tuple[list[Term], Floats, tuple[BlankCount, ...]]:
    terms: list[Term] = []
    columns, blanks = [np.empty((0, len(grid.point)))], []
    for covariate in spec.covariates:
        measured = measure(covariate, grid)
        terms.append(learn_term(covariate, measured))
        _check_size(len(grid.point), sum(len(term.names) for term in terms))
        columns.append(terms[-1].encode(measured, grid))
        count = BlankCount(covariate.label, int(measured.carried.sum()), int(np.isnan(measured.values).sum()))
        if count.carried_forward or count.filled:
            blanks.append(count)
    return terms, np.concatenate(columns), tuple(blanks)


def _check_size(person_periods: float, terms: int) -> None:
    if terms > MOST_TERMS:
        raise InputError("too_large", f"The model has over {MOST_TERMS} terms. Use fewer covariates or levels.")
    if person_periods > min(MOST_PERSON_PERIODS, MOST_CELLS / (terms + 1)):
        detail = (
            f"The data make {person_periods:.3g} person-periods; the limits are {MOST_PERSON_PERIODS:,}, and "
            f"{MOST_CELLS:,} person-periods × terms. Check the times' units, or use a longer `period`."
        )
        raise InputError("too_large", detail)


def _check_events(spec: Spec, cause: Ints, events_in_data: int) -> None:
    if (cause == 0).any():
        if len(cause) == 1:
            raise InputError("too_few_subjects", "One subject cannot show uncertainty. Check `data.subject`.")
        return
    if events_in_data:
        detail = (
            f"Every event ({events_in_data:,}) falls on its subject's first row, so none has any time at risk. "
            'Name the column of event times in `data.end_time`, or set "entry": "origin".'
        )
    else:
        codes = a_few(map(quote, spec.event.codes), len(spec.event.codes))
        detail = (
            f"No subject has the event {quote(spec.event.name)}: column {quote(spec.data.status)} never closes "
            f"a history with {codes}. Check `event.codes`, or use data with events."
        )
    raise InputError("no_events", detail)


def _term_notices(names: list[str], moments: Moments, keep: Flags) -> Iterator[Notice]:
    outlying = moments.outlying
    for at, name in enumerate(map(quote, names)):
        if not keep[at]:
            reason = "it never varies" if moments.constant[at] else "the terms before it determine it"
            yield Notice("dropped_term", f"Dropped {name}: {reason}.")
        elif outlying[at]:
            detail = (
                f"{name} runs from {moments.low[at]:.6g} to {moments.high[at]:.6g}, and a few extreme values "
                "dominate its effect. Blank any that stand for 'unknown', or use a `transform`."
            )
            yield Notice("outliers", detail)


def _layout_notices(histories: Histories, regular: bool) -> Iterator[Notice]:
    spec = histories.rows.spec
    if histories.status_repeated:
        detail = (
            f"Column {quote(spec.data.status)} closes nearly every history on its first start/stop row. If it repeats "
            "the final status, outcomes are dated far too early: use a column that says how each row ends."
        )
        yield Notice("status_repeated", detail)
    if not regular and spec.data.end_time is None:
        detail = (
            "Reports are not whole periods apart, so each landmark uses the last report before it, and outcomes "
            "count from when they were reported. If reports are meant to be regular, check `period` and the times."
        )
        yield Notice("irregular_reports", detail)
    counts_time = any(covariate.kind == "time_since_origin" for covariate in spec.covariates)
    if counts_time and spec.counts_from_first_row:
        detail = (
            "Time since origin counts from each subject's first row, so scoring needs whole histories. "
            "Name a column in `data.origin` to lift this."
        )
        yield Notice("origin_is_first_row", detail)
