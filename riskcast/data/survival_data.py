"""A table's histories, read once, and then as they stood at an earlier time or for some of the subjects."""

from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from riskcast.data.clock import Clock
from riskcast.data.histories import Histories, read_histories
from riskcast.data.reading import Tables, read_frame, require
from riskcast.data.statuses import ACTIVE
from riskcast.data.weights import read_weights, typical_weight
from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group
from riskcast.spec import Spec

_ENDS_THAT_SHOW_A_PATTERN = 20
_STRAYS = 5
_MOST_COPIES = 1_000_000
# Not a seed that a user can give, so that rounding is independent of folds and samples.
_COPYING = 2**53


class Timing(NamedTuple):
    regular: bool
    """Whether rows are regular reports."""
    position: Floats
    """By row: the periods since its subject's entry."""
    duration: Floats
    """By subject: the periods from its entry to its end."""


@dataclass(frozen=True)
class SurvivalData:
    frame: pl.DataFrame
    histories: Histories
    number: Ints
    """Each subject's place in the whole book."""
    weights: Floats | None = None
    """By subject, if the spec names a column of them."""
    is_truncated: bool = False
    """Whether the open histories go on, so that their values at the end are not known yet."""

    @classmethod
    def read(cls, frame: pl.DataFrame, spec: Spec, tables: Tables | None = None) -> Self:
        require(spec.joins, tables or {})
        histories = read_histories(read_frame(frame, spec, tables or {}))
        return cls(frame, histories, np.arange(len(histories.end)), read_weights(histories.rows))

    @property
    def spec(self) -> Spec:
        return self.histories.rows.spec

    @property
    def clock(self) -> Clock:
        return self.histories.rows.clock

    def with_spec(self, spec: Spec) -> Self:
        """For a spec that differs only in its method, covariates or options."""
        return replace(self, histories=replace(self.histories, rows=replace(self.histories.rows, clock=Clock(spec))))

    def of_subjects(self, chosen: Flags) -> Self:
        histories = self.histories.of_subjects(chosen)
        weights = None if self.weights is None else self.weights[chosen]
        return replace(self, histories=histories, number=self.number[chosen], weights=weights)

    def as_of(self, time: float) -> Self:
        """What was known at `time`. Nothing dated later has any bearing on it."""
        cutoff = float(self.clock.last_moment(np.array(time)))
        entered = self.of_subjects(self.histories.entry <= cutoff)
        old = entered.histories
        rows = old.rows.take(known := old.rows.time <= cutoff)
        last, whole = ends_group(rows.subject), known[ends_group(old.rows.subject)]
        end = np.where(rows.end[last] <= cutoff, rows.end[last], np.maximum(rows.time[last], time))
        lead, settled = old.lead, whole & (old.end <= cutoff)
        if self.spec.data.status_lead:
            passed = self.clock.periods(end, np.full(len(end), time), aligned=True) >= 1
            lead, settled = np.where(whole, lead, 1) * passed, settled & passed
        rows = replace(
            rows, end=np.minimum(rows.end, end[rows.subject]), latest=np.full(len(end), np.inf), origin=old.origin
        )
        histories = replace(old, rows=rows, end=end, lead=lead, cause=np.where(settled, old.cause, ACTIVE))
        return replace(entered, histories=histories, is_truncated=True)

    def hashed_uniforms(self, seed: int) -> Floats:
        """A random number from 0 to 1 for each subject, which depends on its id and on no other subject."""
        salt = seed.to_bytes(8)
        digests = (blake2b(str(each).encode(), digest_size=4, salt=salt).digest() for each in self.histories.rows.ids)
        return np.frombuffer(b"".join(digests), ">u4").astype(np.float64) / 2**32

    def sample(self, most: int, seed: int) -> Self:
        if len(self.number) <= most:
            return self
        return self.of_subjects((numbers := self.hashed_uniforms(seed)) < np.partition(numbers, most)[most])

    def copies(self, weights: Floats) -> Ints:
        """How often to repeat each subject to rebuild the book that was sampled, at a size at which a subject with
        the event appears about once."""
        wanted = weights / typical_weight(weights, self.histories.cause == 0)
        wanted *= min(1, max(_MOST_COPIES, len(wanted)) / wanted.sum())
        return np.floor(wanted.round(9) + self.hashed_uniforms(_COPYING)).astype(np.int64)

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first entry and the last end. A few strays, such as a date of 1970, do not stretch it."""
        strays = _STRAYS if len(self.number) > 10 * _STRAYS else 0
        first = np.partition(self.histories.entry, strays)[strays]
        last = -np.partition(-self.histories.end, strays)[strays]
        return float(first), float(last)

    @cached_property
    def timing(self) -> Timing:
        histories, clock = self.histories, self.clock
        position = clock.periods(histories.entry[histories.rows.subject], histories.rows.time)
        regular = clock.is_regular(position)
        position = clock.align(position) if regular else position
        return Timing(regular, position, _durations(histories, position, regular))

    def time_to_end(self, numbers: Ints, time: float | Floats) -> tuple[Floats, Ints]:
        """For these subjects: the periods from `time` to their end, and its cause."""
        at, times = np.searchsorted(self.number, numbers), np.full(len(numbers), time)
        regular, position, duration = self.timing
        passed, cause = self.clock.periods(self.histories.entry[at], times), self.histories.cause[at]
        if regular:
            # Periods are counted on each subject's own reports: the first still to come closes the first period.
            known = self._last_rows(at, self.clock.last_moment(times))
            is_last = ends_group(self.histories.rows.subject)[known]
            following = np.where(is_last, np.ceil(duration[at]), position.take(known + 1, mode="clip"))
            passed = np.maximum(position[known], np.minimum(np.floor(passed), following - 1))
        return np.maximum((duration[at] - passed).round(7), 1e-6 * (cause != ACTIVE)), cause

    def _last_rows(self, subjects: Ints, times: Floats) -> Ints:
        """Each one's last row by its time. Complex numbers sort by subject and then by time."""
        rows = self.histories.rows
        return np.searchsorted(rows.subject + 1j * rows.time, subjects + 1j * times, side="right") - 1


def _durations(histories: Histories, position: Floats, regular: bool) -> Floats:
    rows, closed = histories.rows, histories.cause != ACTIVE
    exact = rows.clock.periods(histories.entry, histories.end)
    duration = exact.copy()
    # One cause may be dated to the day while another shows only in the regular reports.
    for group in (histories.cause == cause for cause in np.unique(histories.cause)):
        if (regular or group.sum() >= _ENDS_THAT_SHOW_A_PATTERN) and rows.clock.is_regular(exact[group]):
            duration[group] = rows.clock.align(exact[group])
    last_seen = np.zeros(len(exact))
    earlier = rows.time < histories.end[rows.subject]
    np.maximum.at(last_seen, rows.subject[earlier], position[earlier])
    # Aligning must not move an outcome back onto a report at which the subject was still active.
    return np.where(closed & (duration <= last_seen), exact, duration) + histories.lead
