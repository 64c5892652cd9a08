"""Each subject's rows from its entry to its end, and an account of all that was left out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.data.cures import spell_starts
from riskcast.data.entry import begin_at, entry_times
from riskcast.data.outcomes import DatedCause, Outcomes, list_outcomes, no_end
from riskcast.data.rows import Rows
from riskcast.data.spans import check_spans, count_gaps, read_as_of, repeats_status
from riskcast.data.statuses import ACTIVE, BLANK, Statuses
from riskcast.data.time_placeholders import likely_cause
from riskcast.errors import Notice, counted, list_some, quote
from riskcast.io.ids import respelt_id_warnings
from riskcast.numerics.arrays import Flags, Floats, Ints, count_within, ends_group, starts_group

_MOST_LEFT_OUT = 0.25
_BY_HISTORY = ("origin", "entry", "end", "lead", "cause", "owner")


@dataclass(frozen=True)
class Histories:
    """A subject has one, or with cures one for each spell at risk. `rows` takes each history as a subject."""

    rows: Rows
    """In order, up to each one's end. Those before its entry are only its past."""
    origin: Floats
    entry: Floats
    end: Floats
    lead: Floats
    """Periods to add to `end`, where a status tells what happens in the coming period."""
    cause: Ints
    """`ACTIVE` for a censored subject."""
    owner: Ints
    """The subject's number, which its spells share."""
    duplicate_rows: int
    rows_after_outcome: int
    rows_without_length: int
    gaps: int
    start_stop: bool
    notices: tuple[Notice, ...]

    def of_subjects(self, chosen: Flags) -> Self:
        parts = {name: getattr(self, name)[chosen] for name in _BY_HISTORY}
        return replace(self, rows=self.rows.of_subjects(chosen), **parts)


def read_histories(given: Rows, known_until: float = -np.inf) -> Histories:
    """`known_until` puts off the spec's `as_of`, for data that are newer than the fit's."""
    given = given.with_ends(required=True)
    ordered = given.in_order()
    spec, clock, notices = given.spec, given.clock, respelt_id_warnings(given.ids, given.subject, given.time)
    start_stop = spec.data.end_time is not None and check_spans(ordered)
    statuses = Statuses(spec, ordered.table, ordered.source)
    status = _listed_statuses(ordered, statuses)
    if start_stop and repeats_status(ordered, status):
        notices.append(_status_repeated(ordered))

    starts = ends_group(ordered.subject) if spec.data.entry == "last_row" else spell_starts(ordered, status)
    rows, place, is_past = _spells(ordered, starts)
    owner, start = ordered.subject[starts], ordered.time[starts]
    outcomes = Outcomes.of_rows(rows, np.where(is_past, ACTIVE, status[place]))
    if dated := [each.of_subjects(owner) for each in DatedCause.all_of(ordered, statuses)]:
        outcomes = outcomes.with_dated(dated)
        notices += _unwatched_outcomes(rows, outcomes, dated)
    as_of = read_as_of(ordered, outcomes, known_until)
    ended = _cut_at(as_of, rows, outcomes, notices)

    # A start/stop row that begins at the end belongs to what came after; a visit at the end does not.
    row_end, after_closing = ended.end[rows.subject], np.arange(len(place)) > ended.row[rows.subject]
    kept = (rows.time < row_end) | ((rows.time == row_end) & ~(after_closing & start_stop))
    dropped = np.bincount(place[kept], minlength=len(status)) == 0
    if as_of is not None:
        dropped &= ordered.time <= clock.last_moment(np.array(as_of))
    origin = rows.take(kept | starts_group(rows.subject)).origins()
    entry = entry_times(rows, origin, start, notices)
    backwards = (ended.end < entry) | (np.bincount(rows.subject[kept], minlength=len(entry)) == 0)
    notices += _ended_before_entry(rows, ended, backwards & (ended.end == outcomes.end))
    dropped &= np.bincount(owner[~backwards], minlength=len(ordered.ids))[ordered.subject] > 0
    notices += _rows_after_outcome(ordered, status, dropped)

    rows = _ending_at(ended, replace(rows.take(kept & ~backwards[rows.subject]), origin=origin))
    histories = Histories(
        rows=rows,
        origin=origin,
        entry=entry,
        end=ended.end,
        lead=ended.lead,
        cause=ended.cause,
        owner=owner,
        duplicate_rows=len(given.time) - len(ordered.time),
        rows_after_outcome=int(dropped.sum()),
        rows_without_length=int((rows.end == rows.time).sum()) if start_stop else 0,
        gaps=count_gaps(rows) if start_stop or not rows.spec.has_visits else 0,
        start_stop=start_stop,
        notices=tuple(notices),
    ).of_subjects(~backwards)
    return replace(histories, rows=begin_at(histories.entry, histories.rows))


def _listed_statuses(rows: Rows, statuses: Statuses) -> Ints:
    status, data = statuses.by_row(), rows.spec.data
    unknown: Flags = status < ACTIVE
    if data.status_lead:
        # What follows the newest report may simply not be known yet.
        unknown &= ~((status == BLANK) & ends_group(rows.subject))
    if data.entry == "last_row":
        unknown &= ends_group(rows.subject)
    for _, refusal in statuses.refusals(unknown) if unknown.any() else ():
        raise refusal
    return status


def _spells(rows: Rows, starts: Flags) -> tuple[Rows, Ints, Flags]:
    """For each start, all of its subject's rows; their places in `rows`; and which come before the start."""
    first, owner = starts.nonzero()[0], rows.subject[starts]
    sizes = np.bincount(rows.subject)
    spell = np.repeat(np.arange(len(owner)), sizes[owner])
    place = (sizes.cumsum() - sizes)[owner][spell] + count_within(sizes[owner])
    ids = [rows.ids[at] for at in owner.tolist()]
    spells = replace(rows.take(place), ids=ids, subject=spell, latest=rows.latest[owner])
    return spells, place, place < first[spell]


def _cut_at(as_of: float | None, rows: Rows, outcomes: Outcomes, notices: list[Notice]) -> Outcomes:
    """Open subjects with no end are followed until `as_of`. Counting later outcomes would then overstate the risk."""
    spec, is_open = rows.spec, outcomes.cause == ACTIVE
    if as_of is not None and spec.data.as_of is not None:
        outcomes = outcomes.censored_at(as_of, is_open & np.isinf(outcomes.end))
    elif spec.data.time and not spec.data.end_time:
        outcomes = outcomes.censored_at(rows.latest, is_open & np.isinf(outcomes.end))
        notices += _ends_at_last_row(rows, outcomes)
    if np.isinf(outcomes.end).any():
        raise no_end(rows, outcomes)
    if as_of is None or not (late := outcomes.end > (cutoff := rows.clock.last_moment(np.array(as_of)))).any():
        return outcomes
    if spec.data.as_of is not None or (outcomes.cause[late] != ACTIVE).any():
        detail = (
            f"Nothing after {rows.clock.show(as_of)} is counted, since the open subjects are followed only until then. "
            f"That cuts short {counted(int(late.sum()), 'subject')}, with {list_outcomes(outcomes.cause[late], spec)}. "
            "If every outcome is known until a later time, put that in `data.as_of`."
        )
        notices.append(Notice("after_as_of", detail))
    last_seen = np.full(len(late), -np.inf)
    np.maximum.at(last_seen, rows.subject, np.where(rows.time <= cutoff, rows.time, -np.inf))
    return outcomes.censored_at(as_of if rows.spec.has_visits else last_seen, late)


def _ending_at(outcomes: Outcomes, rows: Rows) -> Rows:
    """So that each row's `end` is how far it shows the subject to have been watched."""
    if not rows.spec.end_columns:
        return rows
    end = outcomes.end[rows.subject]
    return replace(rows, end=np.where(ends_group(rows.subject), end, np.minimum(rows.end, end)))


def _ends_at_last_row(rows: Rows, outcomes: Outcomes) -> Iterator[Notice]:
    closed = (outcomes.cause != ACTIVE) & np.isfinite(outcomes.end)
    unseen = rows.clock.periods(rows.latest[closed], outcomes.end[closed]) > 2
    if rows.spec.has_visits and unseen.sum() > 0.1 * closed.sum() and (outcomes.end == rows.latest)[~closed].any():
        detail = (
            f"{counted(int(unseen.sum()), 'outcome')} came over two periods after the subject's last row, while open "
            "subjects count only until theirs, which overstates the risk. Say how long they were followed, in "
            "`data.end_time` or `data.as_of`."
        )
        yield Notice("open_until_last_row", detail)


def _unwatched_outcomes(rows: Rows, outcomes: Outcomes, dated: list[DatedCause]) -> Iterator[Notice]:
    lost = np.concatenate([np.full((each.happened & (outcomes.cause == ACTIVE)).sum(), each.cause) for each in dated])
    if len(lost):
        detail = (
            f"Left out {list_outcomes(lost, rows.spec)} that came after the follow-up for another cause had stopped. "
            "Those subjects are censored at that earlier time."
        )
        yield Notice("outcomes_after_follow_up", detail)


def _ended_before_entry(rows: Rows, outcomes: Outcomes, backwards: Flags) -> Iterator[Notice]:
    """A few are cases that were found at entry. Many, or any with no time of entry, show a wrong column."""
    if not backwards.any():
        return
    spec = rows.spec
    if spec.data.time is None or spec.data.entry == "origin" or backwards.mean() > _MOST_LEFT_OUT:
        first = int(backwards.argmax())
        own = spec.causes[outcomes.cause[first]].time if outcomes.cause[first] != ACTIVE else None
        column = rows.column(own or (*spec.end_columns, spec.data.time or "")[0])
        problem = "ends before the origin"
        if spec.data.time and outcomes.end[first] < rows.first_time()[first]:
            problem = "ends before its row starts"
        repair = "Check that the spec names the right columns for the origin, the time and the end, or correct them."
        repair += likely_cause(rows.clock, column)
        raise column.refuse("end_before_start", backwards[rows.subject] & ends_group(rows.subject), problem, repair)
    ids = list_some((quote(rows.ids[at]) for at in backwards.nonzero()[0].tolist()), int(backwards.sum()))
    detail = (
        f"Left out {counted(int(backwards.sum()), 'subject')} whose history ends before its first row or its origin "
        f"({ids}), with {list_outcomes(outcomes.cause[backwards], spec)}."
    )
    yield Notice("ended_before_entry", detail)


def _rows_after_outcome(rows: Rows, status: Ints, dropped: Flags) -> Iterator[Notice]:
    spec, before = rows.spec, np.roll(status, 1)
    if spec.data.cure_after:
        # The rows between an event and its cure are expected.
        dropped = dropped & (before > 0)
    if not dropped.any():
        return
    later = status[dropped & (status != before)]
    detail = (
        f"Dropped {counted(int(dropped.sum()), 'row')} dated after the subject's end, with "
        f"{list_outcomes(later, spec)}{' that came later' if (later >= 0).any() else ''}."
    )
    if cured := len(np.unique(rows.subject[dropped & (status == ACTIVE) & (before == 0)])):
        detail += (
            f" After the event, {counted(cured, 'subject')} became active again. To have those at risk once more, set "
            "`data.cure_after`."
        )
    yield Notice("rows_after_outcome", detail)


def _status_repeated(rows: Rows) -> Notice:
    detail = (
        f"Column {quote(rows.spec.status_columns[0])} closes nearly every history on its first start/stop row. If it "
        "repeats the final status, outcomes are dated far too early: use a column that says how each row ends."
    )
    return Notice("status_repeated", detail)
