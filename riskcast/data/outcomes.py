"""How and when each history ends. One rule reads every layout: the first outcome decides."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskcast.data.cures import active_again, spell_starts
from riskcast.data.rows import Rows, extremes_by_subject
from riskcast.data.statuses import ACTIVE, BLANK, UNLISTED, Statuses
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import InputError, list_some, quote
from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.spec import Spec


@dataclass(frozen=True)
class DatedCause:
    """What a cause's own `time` column says of each subject."""

    cause: int
    happened: Flags
    time: Floats
    """When it happened, or else until when it is known not to have; infinite for a blank."""

    @classmethod
    def all_of(cls, rows: Rows, statuses: Statuses) -> Iterator[Self]:
        subjects = len(rows.ids)
        for at, cause in enumerate(rows.spec.causes):
            if cause.time and (statuses.required or rows.table.has(cause.time)):
                times = rows.clock.read(rows.column(cause.time, required=statuses.required))
                shown = statuses.shows(at) if rows.spec.rules[at] else ~np.isnan(times)
                happened = np.bincount(rows.subject, shown, subjects) > 0
                first, last, _ = extremes_by_subject(times, rows.subject, subjects)
                own = extremes_by_subject(np.where(shown, times, np.nan), rows.subject, subjects)[0]
                time = np.where(happened, np.where(np.isnan(own), first, own), last)
                yield cls(at, happened, np.nan_to_num(time, nan=np.inf))

    def of_subjects(self, chosen: Ints) -> Self:
        return replace(self, happened=self.happened[chosen], time=self.time[chosen])


@dataclass(frozen=True)
class Outcomes:
    """By subject."""

    end: Floats
    """Infinite where the data give none."""
    lead: Floats
    """Periods to add to `end`, where a status tells what happens in the coming period."""
    cause: Ints
    """`ACTIVE` for a censored subject."""
    row: Ints
    """The first row with a closing status, or else the last row."""

    @classmethod
    def of_rows(cls, rows: Rows, status: Ints) -> Self:
        """The rows are in order."""
        place = np.arange(len(status))
        closing = np.minimum.reduceat(np.where(status >= 0, place, len(place)), place[starts_group(rows.subject)])
        row = np.minimum(closing, place[ends_group(rows.subject)])
        lead = np.where(status[row] == BLANK, 0.0, rows.spec.data.status_lead)
        return cls(rows.end[row], lead, np.maximum(status[row], ACTIVE), row)

    def with_dated(self, causes: list[DatedCause]) -> Self:
        """An outcome with a time of its own counts however long after the subject's last row it comes, but not after
        the watch for another cause has stopped. In a tie, the cause that the spec lists first wins."""
        closed = self.cause != ACTIVE
        time, cause, watched = np.where(closed, self.end, np.inf), self.cause, np.full(len(closed), np.inf)
        for each in causes:
            earlier = (each.time < time) | ((each.time == time) & ((each.cause < cause) | (cause == ACTIVE)))
            first = each.happened & earlier
            time, cause = np.where(first, each.time, time), np.where(first, each.cause, cause)
            watched = np.where(each.happened, watched, np.minimum(watched, each.time))
        seen = (cause != ACTIVE) & (time <= watched)
        end = np.where(seen, time, np.where(np.isfinite(watched), watched, self.end))
        return replace(self, end=end, cause=np.where(seen, cause, ACTIVE))

    def censored_at(self, time: float | Floats, chosen: Flags) -> Self:
        return replace(self, end=np.where(chosen, time, self.end), cause=np.where(chosen, ACTIVE, self.cause))


@dataclass(frozen=True)
class Standing:
    """What the rows of subjects that are to be scored say of their outcomes. Scoring needs none of these columns."""

    rows: Rows
    outcomes: Outcomes
    """Of its latest spell."""
    status: Ints
    """By row."""

    @classmethod
    def of(cls, rows: Rows) -> Self | None:
        """Of rows in order, with their ends. None if they have no column that could show an outcome."""
        spec = rows.spec
        if not any(map(rows.table.has, spec.outcome_columns)):
            return None
        statuses = Statuses(spec, rows.table, rows.source, required=False)
        status = statuses.by_row()
        starts = ends_group(rows.subject) if spec.data.entry == "last_row" else spell_starts(rows, status)
        spell = starts.cumsum()
        outcomes = Outcomes.of_rows(
            rows, np.where(spell < spell[ends_group(rows.subject)][rows.subject], ACTIVE, status)
        )
        dated = list(DatedCause.all_of(rows, statuses))
        return cls(rows, outcomes.with_dated(dated) if dated else outcomes, status)

    def closed_by(self, landmarks: Floats) -> Flags:
        clock, end = self.rows.clock, self.outcomes.end
        if self.rows.spec.data.status_lead:
            return np.asarray((self.outcomes.cause >= 0) & (clock.periods(end, landmarks, aligned=True) >= 1))
        return np.asarray((self.outcomes.cause >= 0) & (end <= clock.last_moment(landmarks)))

    def active_again(self) -> Flags:
        return np.asarray(active_again(self.rows, self.status) & (self.outcomes.cause == 0))

    def unlisted(self) -> Flags:
        return np.bincount(self.rows.subject, self.status == UNLISTED, len(self.rows.ids)) > 0


def warn_of_statuses(warnings: SubjectWarnings, rows: Rows, landmarks: Floats) -> None:
    if standing := Standing.of(rows):
        detail = "It has closed; the curves are for a subject still at risk."
        warn(warnings, "already_closed", standing.closed_by(landmarks), detail)
        detail = "It has a status that the spec does not list; is it active?"
        warn(warnings, "unknown_status", standing.unlisted(), detail)


def list_outcomes(cause: Ints, spec: Spec) -> str:
    """Such as "3 'default', 1 'payoff'"."""
    counts = np.bincount(cause[cause >= 0], minlength=len(spec.causes)).tolist()
    found = [f"{count:,} {quote(each.name)}" for each, count in zip(spec.causes, counts, strict=True) if count]
    return list_some(found, len(found), 5) or "no outcome"


def no_end(rows: Rows, outcomes: Outcomes) -> InputError:
    """For subjects whose end is blank."""
    spec, endless = rows.spec, np.isinf(outcomes.end)
    if (closed := endless & (outcomes.cause != ACTIVE)).any():
        cause = outcomes.cause[closed][0]
        column = rows.column(spec.causes[cause].time or spec.data.end_time or "")
        bad = (closed & (outcomes.cause == cause))[rows.subject] & ends_group(rows.subject)
        repair = (
            "Fill in when it happened, or your best estimate, such as the first due date for a loan that never paid. "
            "Keep these subjects: without them the risks would be biased."
        )
        if cause and bad.sum() == (outcomes.cause == cause).sum():
            repair = (
                "If the data never say when this exit came, list its codes as active and give `data.as_of`. Risks from "
                "the origin are then right, but later ones are too low, since closed subjects still count as open."
            )
        return column.refuse("blank_time", bad, "has no time for an outcome", repair)
    repair = (
        "These subjects are still open, and must stay in the data: without them the risks come out far too high. Say "
        'until when they were followed, with the time of the extract or "latest" in `data.as_of`.'
    )
    return rows.column(spec.end_columns[0]).refuse(
        "blank_time", endless[rows.subject] & ends_group(rows.subject), "has no time", repair
    )
