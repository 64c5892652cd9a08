"""A subject that recovers from the event starts a new spell at risk, which has the earlier rows as its past."""

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.statuses import ACTIVE
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, ends_group, starts_group


def spell_starts(rows: Rows, status: Ints) -> Flags:
    """Each subject's first row, and each row at which it has cured. The rows are in order."""
    first, data = starts_group(rows.subject), rows.spec.data
    if not data.cure_after:
        return first
    event, exited = (
        carry_forward(np.where(shown, rows.end, np.nan), rows.subject) for shown in (status == 0, status > 0)
    )
    if data.status_lead or data.end_time:
        # A row's own status is then not known at its time.
        event, exited = (_previous(each, first) for each in (event, exited))
    waited = rows.clock.periods(np.fmin(event, rows.time), rows.time, aligned=True) - data.status_lead
    cured = ~np.isnan(event) & np.isnan(exited) & (waited >= data.cure_after)
    return first | (cured & ~np.roll(cured, 1))


def active_again(rows: Rows, status: Ints) -> Flags:
    """By subject: whether its last row is active although an earlier one had the event, and none had an exit."""
    events, exits = (np.bincount(rows.subject, shown, len(rows.ids)) > 0 for shown in (status == 0, status > 0))
    return np.asarray(events & ~exits & (status[ends_group(rows.subject)] == ACTIVE))


def _previous(values: Floats, first: Flags) -> Floats:
    return np.where(first, np.nan, np.roll(values, 1))
