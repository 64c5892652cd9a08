"""The rows that a fit predicts from, together with each subject's outcome and follow-up time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import quote
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, ends_group, starts_group
from riskcast.onboarding.profiles import read_levels

_MAX_STATUSES = 50


@dataclass(frozen=True)
class SubjectOutcomes:
    """The subjects with any time at risk. The fields from `cause` to `duration` have one value for each."""

    rows: Rows
    """All their rows, including those that close a history."""
    at_risk: Flags
    """For each of `rows`: whether it comes before its subject's end.

    Rows before its entry count too: their values are carried forward, and they show which columns change over time.
    """
    start_stop: bool
    cause: Ints
    origin: Floats
    entry: Floats
    end: Floats
    duration: Floats
    time_left: Floats
    """For each at-risk row: the periods until its subject's end."""

    @classmethod
    def of(cls, data: SurvivalData) -> Self:
        _, position, duration = data.timing
        histories = data.histories
        exposed = duration > 0
        time_left = (duration[histories.rows.subject] - position)[exposed[histories.rows.subject]]
        return cls(
            rows=histories.rows.of_subjects(exposed),
            at_risk=time_left > 0,
            start_stop=histories.start_stop,
            cause=histories.cause[exposed],
            origin=histories.origin[exposed],
            entry=histories.entry[exposed],
            end=histories.end[exposed],
            duration=duration[exposed],
            time_left=time_left[time_left > 0],
        )

    @cached_property
    def subject(self) -> Ints:
        """The subject of each at-risk row."""
        return self.rows.subject[self.at_risk]

    @cached_property
    def first_row(self) -> Ints:
        """The index of each subject's first row among the at-risk rows."""
        return np.flatnonzero(starts_group(self.subject))

    @cached_property
    def is_last(self) -> Flags:
        """For each at-risk row: whether it is its subject's last."""
        return ends_group(self.subject)

    @cached_property
    def row_start(self) -> Floats:
        return self.rows.time[self.at_risk]

    @cached_property
    def row_stop(self) -> Floats:
        """For each at-risk row: the time of the next row, or else of the subject's end."""
        if self.start_stop:
            return self.rows.end[self.at_risk]
        return np.where(self.is_last, self.end[self.subject], np.roll(self.row_start, -1))

    @cached_property
    def by_cause(self) -> dict[str, Flags]:
        """The subjects of each cause that occurs. The keys finish the phrase "subjects that ..."."""
        causes = enumerate(self.rows.spec.causes)
        groups = {f"end in {quote(cause.name)}": self.cause == at for at, cause in causes}
        return {phrase: group for phrase, group in groups.items() if group.any()}

    @cached_property
    def closed(self) -> Flags:
        """The subjects that are not censored."""
        return np.asarray(self.cause != ACTIVE)

    @cached_property
    def statuses(self) -> list[tuple[str, Flags]]:
        """The codes of the columns that the causes test, each with the `rows` that hold it."""
        columns = [read_levels(self.rows.column(name)) for name in self.rows.spec.status_columns]
        return [(code, index == at) for index, codes in columns for at, code in enumerate(codes[:_MAX_STATUSES])]

    def at_entry(self, by_row: Floats) -> Floats:
        """For a value on each of `rows`: the latest that each subject had when it entered."""
        known = np.add.reduceat(self.time_left >= self.duration[self.subject], self.first_row)
        row: Ints = self.first_row + np.maximum(known - 1, 0)
        return carry_forward(by_row[self.at_risk], self.subject)[row]

    def ever(self, by_row: Flags) -> Flags:
        """For each subject: whether `by_row` holds on any of its at-risk rows."""
        return np.logical_or.reduceat(by_row, self.first_row)

    def periods_from_entry(self, times: Floats) -> Floats:
        """For a time on each of `rows`. A maturity is screened for leaks as this term, and not as a date."""
        return self.rows.clock.periods(self.entry[self.rows.subject], times)

    def static_values(self, by_row: Floats) -> Floats | None:
        """Each subject's value of a column, or None if it varies over time for more than 1% of them.

        A column that is mostly first filled on a later row also varies, from unknown to known.
        """
        if 2 * (~np.isnan(by_row[self.first_row])).sum() < self.ever(~np.isnan(by_row)).sum():
            return None
        low = np.fmin.reduceat(by_row, self.first_row)
        high = np.fmax.reduceat(by_row, self.first_row)
        has_several = np.add.reduceat(~np.isnan(by_row), self.first_row) > 1
        return high if (low < high).sum() <= 0.01 * has_several.sum() else None
