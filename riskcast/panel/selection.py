"""Whom to score, and at which landmark."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from riskcast.arrays import Flags, Floats
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.panel.clock import Clock
from riskcast.panel.outcomes import ACTIVE, Histories, read_histories
from riskcast.panel.rows import Rows
from riskcast.requests import Landmark, Subject
from riskcast.spec import Spec
from riskcast.tables.column import Column
from riskcast.tables.table import RecordTable


def listed_subjects(subjects: Sequence[Subject], spec: Spec, landmark: Landmark | None) -> tuple[Rows, Floats]:
    ids = [subject.id for subject in subjects]
    histories: list[Sequence[Mapping[str, Any]]] = [subject.history for subject in subjects]
    table = RecordTable(ids, histories, spec.columns)
    given = [landmark if subject.landmark is None else subject.landmark for subject in subjects]
    landmarks = Clock(spec).read(Column("landmark", given, lambda at: f"subject {quote(ids[at])}"))
    _refuse_blank(landmarks[[each is not None for each in given]])
    return Rows.read(table, spec, ids, table.subject), landmarks


def every_subject(frame: pl.DataFrame, spec: Spec, landmark: Landmark | None) -> tuple[Rows, Floats]:
    rows = Rows.from_frame(frame, spec)
    return rows, np.full(len(rows.ids), np.nan if landmark is None else _read_landmark(landmark, rows.clock))


def subjects_at_risk(frame: pl.DataFrame, spec: Spec, landmark: Landmark | None) -> tuple[Rows, Floats, list[Notice]]:
    """Those who had entered by the landmark, and had neither closed nor dropped out of sight."""
    if landmark is None and not spec.on_calendar:
        detail = "On an age clock there is no latest date. Give a `landmark`, in the units of the time column."
        raise InputError("landmark_required", detail)
    histories = read_histories(Rows.from_frame(frame, spec))
    clock = histories.rows.clock
    time = float(histories.end.max()) if landmark is None else _read_landmark(landmark, clock)
    entered, followed = histories.entry <= time, _still_followed(histories, time)
    if not (at_risk := entered & followed).any():
        first, last = clock.show(float(histories.entry.min())), clock.show(float(histories.end.max()))
        detail = f"No subject is at risk at landmark {clock.show(time)}. The data run from {first} to {last}."
        raise InputError("nobody_at_risk", detail)
    lost = int((entered & ~followed & (histories.cause == ACTIVE)).sum())
    detail = f"Left out {counted(lost, 'subject')} with no outcome, last seen before the landmark."
    notices = [Notice("censored_before_landmark", detail)] if lost else []
    return histories.rows.of_subjects(at_risk), np.full(at_risk.sum(), time), notices


def _still_followed(histories: Histories, time: float) -> Flags:
    clock, landmark = histories.rows.clock, np.full(len(histories.end), time)
    left = clock.periods(landmark, histories.end)
    open_ = np.where(histories.lead > 0, clock.align(left) + histories.lead > 0, histories.end > time)
    # On a calendar, a subject stays in the book until its next report is due.
    awaited = left + histories.lead > -_report_interval(histories.rows, time)
    return np.where(histories.cause == ACTIVE, awaited | (left + histories.lead >= 0), open_)


def _report_interval(rows: Rows, time: float) -> float:
    if not rows.spec.on_calendar:
        return 0.0
    known = (np.diff(rows.subject) == 0) & (rows.time[1:] <= time)
    if rows.spec.data.end_time or not known.any():
        return 1.0
    return max(1.0, float(np.rint(np.median(rows.clock.periods(rows.time[:-1][known], rows.time[1:][known])))))


def _read_landmark(landmark: Landmark, clock: Clock) -> float:
    time = clock.read(Column("landmark", [landmark], lambda _: "the request"))
    _refuse_blank(time)
    return float(time[0])


def _refuse_blank(landmarks: Floats) -> None:
    if np.isnan(landmarks).any():
        raise InputError("blank_time", "A `landmark` is blank. Give a time, or leave the field out.")
