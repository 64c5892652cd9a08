"""How and when each history ends. One rule reads every layout: the first row with a closing status decides."""

from dataclasses import dataclass, replace

import numpy as np

from riskcast.data.clock import refuse_packed_dates
from riskcast.data.rows import Rows
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import list_some, quote
from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.spec import Spec
from riskcast.spec.codes import code_key, code_text

# A cause is its place in `Spec.causes`; these stand for the rest.
ACTIVE = -1
UNLISTED = -2
BLANK = -3


@dataclass(frozen=True)
class Histories:
    rows: Rows
    """In order, from each subject's entry up to its end."""
    origin: Floats
    entry: Floats
    end: Floats
    lead: Floats
    """Periods to add to `end`, where a status tells what happens in the coming period."""
    cause: Ints
    """`ACTIVE` for a censored subject."""
    duplicate_rows: int
    rows_after_outcome: int
    rows_without_length: int
    gaps: int
    start_stop: bool
    status_repeated: bool
    """Whether start/stop rows seem to carry the final status throughout."""


def read_statuses(column: Column, spec: Spec) -> Ints:
    meaning = {"": BLANK} | {code_key(code): ACTIVE for code in spec.data.active_codes}
    meaning |= {code_key(code): at for at, cause in enumerate(spec.causes) for code in cause.codes}
    cells, index = column.distinct()
    return np.array([meaning.get(code_key(cell), UNLISTED) for cell in cells], dtype=np.int64)[index]


def doubtful_statuses(rows: Rows, landmarks: Floats) -> tuple[Flags, Flags]:
    """Scoring needs no status. If there is one: who has closed by the landmark, and who has an unlisted status."""
    data, (closed, unlisted) = rows.spec.data, np.zeros((2, len(landmarks)), dtype=bool)
    if rows.table.has(data.status):
        status = read_statuses(rows.column(data.status, required=False), rows.spec)
        unlisted[rows.subject[status == UNLISTED]] = True
        if data.status_lead:
            over = rows.clock.periods(rows.end, landmarks[rows.subject], aligned=True) >= 1
        else:
            over = rows.end <= rows.clock.last_moment(landmarks)[rows.subject]
        closed[rows.subject[over & (status >= 0)]] = True
    return closed, unlisted


def warn_of_statuses(warnings: SubjectWarnings, rows: Rows, landmarks: Floats) -> None:
    if rows.table.has(rows.spec.data.status):
        closed, unlisted = doubtful_statuses(rows, landmarks)
        warn(warnings, "already_closed", closed, "It has closed; the curves are for a subject still at risk.")
        warn(warnings, "unknown_status", unlisted, "It has a status that the spec does not list; is it active?")


def read_histories(given: Rows) -> Histories:
    data, clock = given.spec.data, given.clock
    if data.end_time:
        ends = given.column(data.end_time)
        given = replace(given, end=clock.read_required(ends))
        if not given.spec.dated:
            refuse_packed_dates(ends, given.end)
    rows = given.in_order()
    start_stop = data.end_time is not None and _check_spans(rows, data.end_time)
    status = _listed_statuses(rows)

    place = np.arange(len(status))
    first, last = place[starts_group(rows.subject)], place[ends_group(rows.subject)]
    closing = np.minimum.reduceat(np.where(status >= 0, place, len(place)), first)
    deciding = np.minimum(closing, last)
    end = rows.end[deciding]
    row_end = end[rows.subject]
    kept = rows.take((rows.time < row_end) | ((rows.time == row_end) & (place <= deciding[rows.subject])))

    origin, several = kept.origins(), last > first
    unchanged = (np.minimum.reduceat(status, first) == np.maximum.reduceat(status, first))[several]
    if data.entry == "origin":
        _check_ends_follow(kept, origin, end)
    return Histories(
        rows=_begin_at(origin, kept) if data.entry == "origin" else kept,
        origin=origin,
        entry=origin if data.entry == "origin" else kept.first_time(),
        end=end,
        lead=np.where(status[deciding] == BLANK, 0.0, data.status_lead),
        cause=np.maximum(status[deciding], ACTIVE),
        duplicate_rows=len(given.time) - len(rows.time),
        rows_after_outcome=len(rows.time) - len(kept.time),
        rows_without_length=int((kept.end == kept.time).sum()) if start_stop else 0,
        gaps=_count_gaps(kept) if start_stop or data.end_time is None else 0,
        start_stop=start_stop,
        status_repeated=start_stop
        and bool((status[first[several][unchanged]] >= 0).sum() >= 5 and unchanged.mean() >= 0.95),
    )


def _listed_statuses(rows: Rows) -> Ints:
    column = rows.column(rows.spec.data.status)
    status = read_statuses(column, rows.spec)
    unknown: Flags = status < ACTIVE
    if rows.spec.data.status_lead:
        # What follows the newest report may simply not be known yet.
        unknown &= ~((status == BLANK) & ends_group(rows.subject))
    if unknown.any():
        cells, index = column.distinct()
        codes = [quote(code_text(cells[at])) for at in np.unique(index[unknown])]
        repair = f"Add {list_some(codes, len(codes), 10)} to `data.active_codes`, the event's codes or an exit's."
        raise column.refuse("unknown_status", unknown, "holds a status that the spec does not list", repair)
    return status


def _check_spans(rows: Rows, name: str) -> bool:
    """Refuse impossible spans. True for start/stop rows, and false for visits that repeat one end."""
    follows = ~starts_group(rows.subject)
    previous_end = np.roll(rows.end, 1)
    moves = follows & (rows.end != previous_end)
    start_stop = bool(moves.any() and moves.sum() >= (follows & ~moves).sum())
    # A visit dated after the end of follow-up is only a row after the outcome.
    if (backwards := (rows.end < rows.time) & (start_stop | ~follows | moves)).any():
        problem = "ends before its row starts"
        raise rows.column(name).refuse("end_before_start", backwards, problem, "Correct the start or the end.")
    if start_stop:
        overlaps = follows & (rows.clock.periods(previous_end, rows.time) < 0)
    else:
        overlaps = moves & (rows.time < previous_end)
    if overlaps.any():
        problem = "ends a row that overlaps the one before it"
        repair = "Start each row where the last one stopped, or repeat one end time on all of a subject's rows."
        raise rows.column(name).refuse("overlapping_rows", overlaps, problem, repair)
    return start_stop


def _check_ends_follow(rows: Rows, origin: Floats, end: Floats) -> None:
    if (backwards := (end < origin)[rows.subject] & ends_group(rows.subject)).any():
        column = rows.column(rows.spec.data.end_time or rows.spec.data.time or "")
        raise column.refuse("end_before_start", backwards, "ends before the origin", "Correct one of the two.")


def _begin_at(origin: Floats, rows: Rows) -> Rows:
    """Repeat a late first row at the origin, which is sound only for values that never change."""
    late = starts_group(rows.subject) & (rows.time > origin[rows.subject])
    # A joint model can work out what its other processes did before they were seen.
    as_given = "external" if rows.spec.method == "joint" else None
    own = (each for each in rows.spec.covariates if each.column and not rows.spec.series_of(each.column))
    changing = [quote(each.label) for each in own if each.process == as_given]
    if changing and late.any():
        problem = f"starts after the origin, so the earlier values of {list_some(changing, len(changing))} are unknown"
        repair = 'Add a row at the origin, use "entry": "first_row", or mark fixed values "process": "constant".'
        raise rows.column(rows.spec.data.time or "").refuse("no_row_at_entry", late, problem, repair)
    longer = rows.take(np.repeat(np.arange(len(late)), 1 + late))
    time = np.where(starts_group(longer.subject), np.minimum(longer.time, origin[longer.subject]), longer.time)
    return replace(longer, time=time, repeated=time < longer.time)


def _count_gaps(rows: Rows) -> int:
    wait = rows.clock.periods(rows.end[:-1], rows.time[1:])[np.diff(rows.subject) == 0]
    return int((wait > (0 if rows.spec.data.end_time else 1.5)).sum())
