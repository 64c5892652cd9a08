"""When the histories of a draft begin."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.errors import counted
from riskcast.numerics.arrays import Flags, Floats, ends_group, starts_group
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.roles import Choice, ColumnRoles

_FEWEST = 5


@dataclass(frozen=True)
class FirstRows:
    """By subject, counted from its origin: the time of its first row, and of its end."""

    first: Floats
    end: Floats

    @classmethod
    def of(cls, roles: ColumnRoles, *, on_calendar: bool) -> "FirstRows | None":
        """None unless the rows have times, and time zero is known."""
        time, origin = roles.column("time"), roles.column("origin")
        if time is None or (origin is None and on_calendar):
            return None
        order, zero = roles.order, origin.values if origin else 0
        subject, end = roles.subject[order], roles.column("end_time") or time
        return cls((time.values - zero)[order][starts_group(subject)], (end.values - zero)[order][ends_group(subject)])

    @cached_property
    def late(self) -> Flags:
        return self.first > 0

    @cached_property
    def ended_unseen(self) -> int:
        """How many subjects ended before a first visit that all the others made at one time.

        They show that follow-up began at the origin. Had it begun at that visit, they would not be in the table.
        """
        stayed = self.end > self.first
        if (
            not stayed.any()
            or not self.late[stayed].all()
            or np.ptp(self.first[stayed]) > 0.5 * self.first[stayed].min()
        ):
            return 0
        count = int((~stayed & self.late & (self.end < self.first[stayed].min())).sum())
        return count if count >= _FEWEST else 0

    def choice(self, *, values_change: bool) -> Choice | None:
        """The origin, if the rows show that follow-up began there, and what held then is known."""
        if self.late.any() and values_change:
            return None
        if (self.first < 0).any() and not self.late.any():
            return Choice("data.entry", "origin", "rows before time zero are a subject's past, and not time at risk")
        if self.ended_unseen:
            return Choice(
                "data.entry",
                "origin",
                "some subjects ended before the first visit, so all were followed from time zero",
            )
        return None

    def doubts(self) -> Iterator[Finding]:
        """For a draft that starts each history at its first row."""
        repair = 'To count from time zero, answer `entry` "origin"; columns that change are then left out.'
        if self.ended_unseen:
            detail = (
                f"{counted(self.ended_unseen, 'subject')} ended before the first visit. They and their outcomes are "
                f"left out, so the model is for those who reach that visit. {repair}"
            )
            yield Finding("doubtful_entry", detail, "data.entry")
