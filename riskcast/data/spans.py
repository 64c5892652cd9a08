"""The stretches of time that rows cover, and when the data were cut."""

import numpy as np

from riskcast.data.outcomes import Outcomes
from riskcast.data.rows import Rows
from riskcast.errors import InputError
from riskcast.io.column import Column
from riskcast.numerics.arrays import Ints, ends_group, starts_group
from riskcast.spec.tables import LATEST


def check_spans(rows: Rows) -> bool:
    """Refuse impossible spans. True for start/stop rows, and false for visits that repeat one end."""
    name, follows = rows.spec.data.end_time or "", ~starts_group(rows.subject)
    previous_end = np.roll(rows.end, 1)
    moves = follows & (rows.end != previous_end)
    if (blank := moves & np.isinf(previous_end)).any():
        repair = "Fill it in: only a subject's last row, or else all of its rows, may have no end."
        raise rows.column(name).refuse("blank_time", np.roll(blank, -1), "has no time", repair)
    start_stop = bool(moves.any() and moves.sum() >= (follows & ~moves).sum())
    # A visit dated after the end of follow-up is only a row after the outcome.
    if (backwards := (rows.end < rows.time) & (start_stop | moves)).any():
        problem = "ends before its row starts"
        raise rows.column(name).refuse("end_before_start", backwards, problem, "Correct the start or the end.")
    if start_stop:
        overlaps = follows & (rows.clock.periods(np.minimum(previous_end, rows.time.max() + 1e9), rows.time) < 0)
    else:
        overlaps = moves & (rows.time < previous_end)
    if overlaps.any():
        problem = "ends a row that overlaps the one before it"
        repair = "Start each row where the last one stopped, or repeat one end time on all of a subject's rows."
        raise rows.column(name).refuse("overlapping_rows", overlaps, problem, repair)
    return start_stop


def repeats_status(rows: Rows, status: Ints) -> bool:
    """Whether start/stop rows seem to carry the final status throughout."""
    first = starts_group(rows.subject).nonzero()[0]
    several = ~ends_group(rows.subject)[first]
    unchanged = (np.minimum.reduceat(status, first) == np.maximum.reduceat(status, first))[several]
    return bool((status[first[several][unchanged]] >= 0).sum() >= 5 and unchanged.mean() >= 0.95)


def count_gaps(rows: Rows) -> int:
    follows = np.diff(rows.subject) == 0
    wait = rows.clock.periods(rows.end[:-1][follows], rows.time[1:][follows])
    return int((wait > (0 if rows.spec.data.end_time else 1.5)).sum())


def read_as_of(rows: Rows, outcomes: Outcomes, known_until: float) -> float | None:
    """The time after which nothing counts, if there is one. It is no earlier than `known_until`."""
    spec, data = rows.spec, rows.spec.data
    latest = float(np.max(outcomes.end, where=np.isfinite(outcomes.end), initial=rows.time.max()))
    if data.as_of is None:
        # Columns of outcome dates may have been brought up to date since a tape's last report.
        is_tape = spec.on_calendar and data.time and not data.end_time and len(rows.time) > len(rows.ids)
        open_until_last_row = np.isin(outcomes.end[outcomes.cause < 0], (np.inf, rows.time.max())).any()
        return float(rows.time.max()) if is_tape and spec.end_columns and open_until_last_row else None
    if data.as_of == LATEST:
        return max(latest, known_until)
    if np.isnan(given := rows.clock.read(Column("data.as_of", [data.as_of], lambda _: "the spec"))[0]):
        raise InputError("blank_time", '`data.as_of` is blank. Give the time of the extract, or "latest".')
    if given < rows.time.min():
        detail = f"`data.as_of` is before the first row, at {rows.clock.show(rows.time.min())}. Give a later time."
        raise InputError("invalid_spec", detail)
    return float(given) if known_until == -np.inf else max(float(given), latest, known_until)
