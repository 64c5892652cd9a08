"""When each history's time at risk begins."""

from dataclasses import replace

import numpy as np

from riskcast.data.rows import Rows
from riskcast.errors import Notice, counted, list_some, quote
from riskcast.numerics.arrays import Floats, starts_group


def entry_times(rows: Rows, origin: Floats, start: Floats, notices: list[Notice]) -> Floats:
    """`start` is the time of each history's first row that is not only its past.

    A subject had to survive until its origin to be in the data, so time before the origin is not time at risk.
    """
    spec = rows.spec
    if spec.data.entry == "origin":
        return np.where(start > rows.first_time(), start, origin)
    # A report may be dated at the start of the period in which its loan was opened.
    slack = 1 if spec.on_calendar or not spec.end_columns else np.finfo(float).tiny
    is_early = rows.clock.periods(rows.time, origin[rows.subject]) >= slack
    # A joint model refuses such rows itself, since its paths would have to run before its baselines.
    if spec.method == "joint" or not (early := rows.clock.periods(start, origin) >= slack).any():
        return start
    first_report = np.full(len(start), np.inf)
    np.minimum.at(first_report, rows.subject, np.where(is_early, np.inf, rows.time))
    source = quote(spec.data.origin) if spec.data.origin else "time 0"
    first = quote(rows.ids[int(early.argmax())])
    detail = (
        f"Rows of {counted(int(early.sum()), 'subject')}, such as {first}, are dated before "
        f"the origin ({source}). They give earlier values, and no time at risk. If the subjects were at risk then, "
        "name their true start in `data.origin`."
    )
    notices.append(Notice("rows_before_origin", detail))
    return np.where(early, origin if spec.end_columns else first_report, start)


def begin_at(entry: Floats, rows: Rows) -> Rows:
    """Repeat a late first row at the entry, which is sound only for values that never change."""
    late = starts_group(rows.subject) & (rows.time > entry[rows.subject])
    if not late.any():
        return rows
    # A joint model can work out what its other processes did before they were seen.
    as_given = "external" if rows.spec.method == "joint" else None
    own = (each for each in rows.spec.covariates if each.column and not rows.spec.series_of(each.column))
    if changing := [quote(each.label) for each in own if each.process == as_given]:
        problem = f"starts after the origin, so the earlier values of {list_some(changing, len(changing))} are unknown"
        repair = 'Add a row at the origin, use "entry": "first_row", or mark fixed values "process": "constant".'
        raise rows.column(rows.spec.data.time or "").refuse("no_row_at_entry", late, problem, repair)
    longer = rows.take(np.repeat(np.arange(len(late)), 1 + late))
    time = np.where(starts_group(longer.subject), np.minimum(longer.time, entry[longer.subject]), longer.time)
    return replace(longer, time=time, repeated=time < longer.time)
