"""A table's histories, read once, and then as they stood at an earlier time or for some of the subjects."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Self

import numpy as np
import polars as pl

from riskcast.arrays import Flags, Floats, Ints, ends_group
from riskcast.panel.clock import Clock
from riskcast.panel.outcomes import ACTIVE, Histories, read_histories
from riskcast.panel.rows import Rows
from riskcast.spec import Spec


@dataclass(frozen=True)
class Book:
    frame: pl.DataFrame
    histories: Histories
    number: Ints
    """Each subject's place in the whole book."""
    cut_short: bool = False
    """Whether the open histories go on, so that their values at the end are not known yet."""

    @classmethod
    def read(cls, frame: pl.DataFrame, spec: Spec) -> Self:
        histories = read_histories(Rows.from_frame(frame, spec))
        return cls(frame, histories, np.arange(len(histories.end)))

    @property
    def spec(self) -> Spec:
        return self.histories.rows.spec

    @property
    def clock(self) -> Clock:
        return self.histories.rows.clock

    def under(self, spec: Spec) -> Self:
        """For a spec that differs only in its method, covariates or options."""
        return replace(self, histories=replace(self.histories, rows=replace(self.histories.rows, clock=Clock(spec))))

    def of_subjects(self, chosen: Flags) -> Self:
        old = self.histories
        parts = {name: getattr(old, name)[chosen] for name in ("origin", "entry", "end", "lead", "cause")}
        histories = replace(old, rows=old.rows.of_subjects(chosen), **parts)
        return replace(self, histories=histories, number=self.number[chosen])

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
            passed = self.clock.align(self.clock.periods(end, np.full(len(end), time))) >= 1
            lead, settled = np.where(whole, lead, 1) * passed, settled & passed
        rows = replace(
            rows, end=np.minimum(rows.end, end[rows.subject]), latest=np.full(len(end), np.inf), origin=old.origin
        )
        histories = replace(old, rows=rows, end=end, lead=lead, cause=np.where(settled, old.cause, ACTIVE))
        return replace(entered, histories=histories, cut_short=True)

    def lots(self, seed: int) -> Floats:
        """A number from 0 to 1 for each subject, which depends on its id and on no other subject."""
        salt = seed.to_bytes(8)
        digests = (blake2b(str(each).encode(), digest_size=4, salt=salt).digest() for each in self.histories.rows.ids)
        return np.frombuffer(b"".join(digests), ">u4").astype(np.float64) / 2**32

    def sample(self, most: int, seed: int) -> Self:
        if len(self.number) <= most:
            return self
        return self.of_subjects((lots := self.lots(seed)) < np.partition(lots, most)[most])

    def waits(self, numbers: Ints, time: float | Floats) -> tuple[Floats, Ints]:
        """For these subjects: the periods from `time` to their end, and its cause."""
        at, histories, data = np.searchsorted(self.number, numbers), self.histories, self.spec.data
        wait = self.clock.periods(np.full(len(at), time), histories.end[at])
        aligned, cause = self.clock.align(wait), histories.cause[at]
        if data.end_time is None:
            # A tape shows a subject only at its reports, and each of them closes a period.
            wait = np.ceil(aligned) + histories.lead[at]
        elif self.clock.is_regular(wait):
            wait = aligned
        return np.where(cause == ACTIVE, np.maximum(wait, 0), np.maximum(wait, 1e-6)), cause
