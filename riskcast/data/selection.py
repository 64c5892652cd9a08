"""Whom to score, at which landmark, and on which rows."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.histories import Histories, read_histories
from riskcast.data.outcomes import Standing, list_outcomes
from riskcast.data.reading import Tables, read_frame, read_rows
from riskcast.data.reshaping import long_history
from riskcast.data.rows import Rows
from riskcast.data.spans import read_as_of
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import InputError, Notice, counted, list_some, quote
from riskcast.io.column import Column
from riskcast.io.ids import respelt_id_warnings
from riskcast.io.table import RecordTable
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec import Spec
from riskcast.spec.codes import code_text
from riskcast.spec.requests import Landmark, Subject


@dataclass(slots=True)
class Selection:
    rows: Rows
    """In order, and none after its subject's landmark."""
    landmarks: Floats
    notices: list[Notice]
    in_default: "Selection | None" = None
    """Those left out that are reported at the landmark, and have had the event with no cure since."""

    def between(self, first: int, stop: int) -> "Selection":
        rows, own = self.rows, slice(first, stop)
        part = rows.take(np.arange(*np.searchsorted(rows.subject, [first, stop])))
        origin = None if rows.origin is None else rows.origin[own]
        part = replace(part, ids=rows.ids[own], subject=part.subject - first, latest=rows.latest[own], origin=origin)
        return Selection(part, self.landmarks[own], self.notices)

    def of_subjects(self, chosen: Flags) -> "Selection":
        return Selection(self.rows.of_subjects(chosen), self.landmarks[chosen], self.notices)


def listed_subjects(subjects: Sequence[Subject], spec: Spec, landmark: Landmark | None, tables: Tables) -> Selection:
    ids = [subject.id for subject in subjects]
    for subject in subjects if spec.data.subject else ():
        _refuse_mixed_history(subject, spec.data.subject or "")
    histories: list[Sequence[Mapping[str, Any]]] = [subject.history for subject in subjects]
    if spec.data.wide:
        histories = [long_history(each.history, spec, f"The history of subject {quote(each.id)}") for each in subjects]
    table = RecordTable(ids, histories, spec.columns)
    given = [landmark if subject.landmark is None else subject.landmark for subject in subjects]
    rows = read_rows(table, spec, ids, table.subject, tables)
    if given.count(None) == len(given):
        return _up_to(rows, None)
    landmarks = rows.clock.read(Column("landmark", given, lambda at: f"subject {quote(ids[at])}"))
    unset = np.array([each is None for each in given])
    _refuse_blank(landmarks[~unset])
    return _up_to(rows, np.where(unset, _up_to(rows, None).landmarks if unset.any() else 0, landmarks))


def open_subjects(frame: pl.DataFrame, spec: Spec, landmark: Landmark | None, tables: Tables) -> Selection:
    """Everyone whose own status, if there is one, does not show an outcome by the landmark."""
    rows = read_frame(frame, spec, tables)
    everyone = _up_to(rows, None if landmark is None else np.full(len(rows.ids), read_landmark(landmark, rows.clock)))
    everyone.notices += respelt_id_warnings(rows.ids, rows.subject, rows.time)
    standing = Standing.of(everyone.rows)
    if standing is None or not (closed := standing.closed_by(everyone.landmarks)).any():
        return everyone
    if closed.all():
        raise InputError("nobody_at_risk", "Every subject has closed by its landmark. Give an earlier `landmark`.")
    outcomes = list_outcomes(standing.outcomes.cause[closed], spec)
    detail = f"Left out {counted(int(closed.sum()), 'subject')} that had already closed: {outcomes}."
    everyone.notices.append(Notice("already_closed", detail))
    selection = everyone.of_subjects(~closed)
    _account_for_events(selection, standing, everyone.landmarks, closed & (standing.outcomes.cause == 0))
    return selection


def subjects_at_risk(frame: pl.DataFrame, spec: Spec, landmark: Landmark | None, tables: Tables) -> Selection:
    """Those who had entered by the landmark, and had neither closed nor dropped out of sight."""
    if landmark is None and not spec.on_calendar:
        detail = "On an age clock there is no latest date. Give a `landmark`, in the units of the time column."
        raise InputError("landmark_required", detail)
    rows = read_frame(frame, spec, tables)
    clock = rows.clock
    if landmark is None:
        histories = read_histories(rows, float(rows.time.max()))
        time = float(histories.end.max())
    else:
        time = read_landmark(landmark, clock)
        histories = read_histories(_known_at(rows, time), time)
    cutoff = float(clock.last_moment(np.array(time)))
    entered, followed = histories.entry <= cutoff, _still_followed(histories, time, cutoff)
    if not (at_risk := entered & followed).any():
        raise _nobody_at_risk(rows, time)

    selection = _up_to(histories.rows.of_subjects(at_risk), np.full(at_risk.sum(), time))
    if lost := int((entered & ~followed & (histories.cause == ACTIVE)).sum()):
        detail = f"Left out {counted(lost, 'subject')} with no outcome, last seen before the landmark."
        selection.notices.append(Notice("censored_before_landmark", detail))
    if standing := _left_out_though_reported(rows, time, selection):
        _account_for_events(selection, standing, np.full(len(standing.rows.ids), time), standing.outcomes.cause == 0)
    selection.notices += respelt_id_warnings(rows.ids, rows.subject, rows.time)
    if landmark is None and lost > 9 * at_risk.sum():
        detail = f"Few open subjects reach the latest date, {clock.show(time)}. If it is a stray, give a `landmark`."
        selection.notices.append(Notice("sparse_landmark", detail))
    return selection


def at_risk_in(known: SurvivalData, time: float) -> tuple[Selection, Ints] | None:
    """Of a book as of `time`: those at risk, and their numbers."""
    histories = known.histories
    if len(known.number) == 0:
        return None
    if not (at_risk := _still_followed(histories, time, float(known.clock.last_moment(np.array(time))))).any():
        return None
    return Selection(histories.rows.of_subjects(at_risk), np.full(at_risk.sum(), time), []), known.number[at_risk]


def refuse_repeated_ids(ids: Sequence[str | int]) -> None:
    if repeated := [each for each, count in Counter(map(str, ids)).items() if count > 1]:
        subjects = list_some(map(quote, repeated), len(repeated))
        raise InputError("repeated_id", f"Subject {subjects} would be counted more than once. Give each its own id.")


def _up_to(rows: Rows, landmarks: Floats | None) -> Selection:
    """With no landmarks, each subject's is the time of its last row."""
    if landmarks is None:
        rows = rows.with_ends(required=False).in_order()
        standing = Standing.of(rows) if rows.spec.end_columns else None
        return _from_last_rows(rows, standing) if standing else Selection(rows, rows.latest, [])
    rows = rows.take(rows.time <= rows.clock.last_moment(landmarks)[rows.subject])
    if unseen := (np.bincount(rows.subject, minlength=len(landmarks)) == 0).nonzero()[0].tolist():
        subjects = list_some((quote(rows.ids[at]) for at in unseen), len(unseen))
        detail = f"There is no row at or before the landmark for subject {subjects}. Add one, or move the landmark."
        raise InputError("no_row_at_landmark", detail)
    return Selection(rows.with_ends(required=False).in_order(), landmarks, [])


def _from_last_rows(rows: Rows, standing: Standing) -> Selection:
    """For rows that tell what happened after them. On a calendar, a row with no time of its own is as of its end."""
    spec, outcomes = rows.spec, standing.outcomes
    if spec.on_calendar and spec.data.time is None:
        as_of = read_as_of(rows, outcomes, float(rows.time.max())) or -np.inf
        return Selection(rows, np.maximum(np.where(np.isinf(outcomes.end), as_of, outcomes.end), rows.latest), [])
    end = np.where(np.isinf(outcomes.end), rows.latest, outcomes.end)
    closes = (outcomes.cause != ACTIVE) & (outcomes.end > rows.latest)
    if spec.on_calendar and spec.data.end_time is None:
        # A tape stops reporting a loan that has closed, and only a column of dates says so.
        return Selection(rows, np.where(closes, end, rows.latest), [])
    if not (later := closes | (rows.clock.periods(rows.latest, end, aligned=True) > 1)).any():
        return Selection(rows, rows.latest, [])
    detail = (
        f"Each subject is scored from {'its last row' if spec.data.time else 'time 0'}, although the rows tell what "
        f"happened later to {counted(int(later.sum()), 'subject')}, with {list_outcomes(outcomes.cause[later], spec)}. "
        "To score the survivors from a later time, give it as the `landmark`."
    )
    return Selection(rows, rows.latest, [Notice("later_follow_up", detail)])


def _left_out_though_reported(rows: Rows, time: float, selection: Selection) -> Standing | None:
    """Of those that have a row in the landmark's period, and yet are not at risk."""
    known = rows.time <= rows.clock.last_moment(np.array(time))
    is_current = known & (rows.clock.periods(rows.time, np.full(len(known), time), aligned=True) < 1)
    chosen = set(selection.rows.ids)
    others = (np.bincount(rows.subject, is_current) > 0) & np.array([each not in chosen for each in rows.ids])
    return (
        Standing.of(rows.take(known).of_subjects(others).with_ends(required=False).in_order()) if others.any() else None
    )


def _account_for_events(selection: Selection, standing: Standing, landmarks: Floats, chosen: Flags) -> None:
    """Of the `chosen`, who were left out for an event: names those that are active again, and keeps the defaulted."""
    rows, active_again = standing.rows, standing.active_again()
    selection.notices += _active_again(rows, chosen & active_again)
    gone = np.bincount(rows.subject, standing.status > 0) > 0
    if (in_default := chosen & ~gone & (~active_again | bool(rows.spec.data.cure_after))).any():
        selection.in_default = Selection(rows.of_subjects(in_default), landmarks[in_default], [])


def _active_again(rows: Rows, chosen: Flags) -> Iterator[Notice]:
    if count := int(chosen.sum()):
        why = "To score such subjects, refit with `data.cure_after`."
        if periods := rows.spec.data.cure_after:
            why = f"They are at risk again after {counted(periods, 'active period')}."
        ids = list_some((quote(rows.ids[at]) for at in chosen.nonzero()[0].tolist()), count)
        yield Notice(
            "active_again", f"Left out {counted(count, 'open subject')} that had the event earlier ({ids}). {why}"
        )


def _known_at(rows: Rows, time: float) -> Rows:
    """On a calendar, who counts must not hang on rows that had not yet arrived."""
    if not rows.spec.on_calendar or rows.spec.data.entry != "first_row":
        return rows
    known = rows.time <= rows.clock.last_moment(np.array(time))
    if not known.any():
        raise _nobody_at_risk(rows, time)
    return rows.take(known).of_subjects(np.bincount(rows.subject, known) > 0)


def _still_followed(histories: Histories, time: float, cutoff: float) -> Flags:
    clock, lead = histories.rows.clock, histories.lead
    left = clock.periods(np.full(len(lead), time), histories.end)
    not_yet_closed = np.where(lead > 0, clock.align(left) + lead > 0, histories.end > cutoff)
    in_sight = (left + lead >= 0) | (left + lead > -_report_interval(histories.rows))
    return np.where(histories.cause == ACTIVE, in_sight, not_yet_closed)


def _report_interval(rows: Rows) -> float:
    """On a calendar, a subject stays in the book until its next report is overdue."""
    if not rows.spec.on_calendar:
        return 0.0
    waits = rows.clock.periods(rows.time[:-1], rows.time[1:])[np.diff(rows.subject) == 0]
    if rows.spec.has_visits or len(waits) == 0:
        return 1.0
    return max(1.0, float(np.quantile(waits, 0.95, method="higher")))


def _nobody_at_risk(rows: Rows, time: float) -> InputError:
    first, last, landmark = (rows.clock.show(float(each)) for each in (rows.time.min(), rows.time.max(), time))
    return InputError("nobody_at_risk", f"No subject is at risk at {landmark}. The rows run from {first} to {last}.")


def _refuse_mixed_history(subject: Subject, column: str) -> None:
    named = {cell for row in subject.history if column in row and isinstance(cell := row[column], str | int | float)}
    if len(named) > 1 and len(ids := sorted({code_text(each) for each in named} - {""})) > 1:
        found = list_some(map(quote, ids), len(ids))
        detail = f"The history of subject {quote(subject.id)} has rows of {found}. Send each as a subject of its own."
        raise InputError("mixed_history", detail)


def read_landmark(landmark: Landmark, clock: Clock) -> float:
    time = clock.read(Column("landmark", [landmark], lambda _: "the request"))
    _refuse_blank(time)
    return float(time[0])


def _refuse_blank(landmarks: Floats) -> None:
    if np.isnan(landmarks).any():
        raise InputError("blank_time", "A `landmark` is blank. Give a time, or leave the field out.")
