"""The rows that a fit predicts from, beside what became of their subjects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from riskcast.data.outcomes import ACTIVE
from riskcast.data.rows import Rows
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import quote
from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.spec.codes import code_key, code_text


@dataclass(frozen=True)
class Fates:
    rows: Rows
    """Of the subjects with any time at risk, closing rows included."""
    seen: Flags
    """By row of `rows`: whether it comes before its subject's end."""
    start_stop: bool
    cause: Ints
    entry: Floats
    end: Floats
    duration: Floats
    left: Floats
    """By seen row: periods to its subject's end."""

    @classmethod
    def of(cls, book: SurvivalData) -> Self:
        _, position, duration = book.timing
        old, exposed = book.histories, duration > 0
        left = (duration[old.rows.subject] - position)[exposed[old.rows.subject]]
        by_subject = old.cause[exposed], old.entry[exposed], old.end[exposed], duration[exposed]
        return cls(old.rows.of_subjects(exposed), left > 0, old.start_stop, *by_subject, left[left > 0])

    @cached_property
    def subject(self) -> Ints:
        """By seen row."""
        return self.rows.subject[self.seen]

    @cached_property
    def first(self) -> Ints:
        return np.flatnonzero(starts_group(self.subject))

    @cached_property
    def is_last(self) -> Flags:
        return ends_group(self.subject)

    @cached_property
    def time(self) -> Floats:
        return self.rows.time[self.seen]

    @cached_property
    def until(self) -> Floats:
        """By seen row: when the next one, or the end, takes over."""
        if self.start_stop:
            return self.rows.end[self.seen]
        return np.where(self.is_last, self.end[self.subject], np.roll(self.time, -1))

    @cached_property
    def outcomes(self) -> dict[str, Flags]:
        """The subjects of each outcome that occurs, by a phrase for them."""
        causes = enumerate(self.rows.spec.causes)
        groups = {f"end in {quote(cause.name)}": self.cause == at for at, cause in causes}
        return {phrase: group for phrase, group in groups.items() if group.any()}

    @cached_property
    def closed(self) -> Flags:
        return np.asarray(self.cause != ACTIVE)

    @cached_property
    def statuses(self) -> tuple[Floats, list[str]]:
        return read_levels(self.rows.column(self.rows.spec.data.status))

    def ever(self, by_row: Flags) -> Flags:
        """By subject."""
        return np.logical_or.reduceat(by_row, self.first)

    def constant(self, by_row: Floats) -> Floats | None:
        """Each subject's value, if next to none has two."""
        low, high = np.fmin.reduceat(by_row, self.first), np.fmax.reduceat(by_row, self.first)
        several = np.add.reduceat(~np.isnan(by_row), self.first) > 1
        return high if (low < high).sum() <= 0.01 * several.sum() else None


def read_levels(column: Column) -> tuple[Floats, list[str]]:
    """Each cell's place among the levels, with NaN for a blank, and the levels as first spelt."""
    cells, index = column.distinct()
    keys = [code_key(cell) for cell in cells]
    spelt = {key: code_text(cell) for key, cell in zip(keys[::-1], cells[::-1], strict=True)}
    places = {key: at for at, key in enumerate(dict.fromkeys(filter(None, keys)))}
    return np.array([places.get(key, np.nan) for key in keys], dtype=float)[index], [spelt[key] for key in places]


def ranks(values: Floats) -> Floats:
    return pl.Series(values).rank().to_numpy()


def explained(target: Floats, given: Floats) -> float:
    """Goodman and Kruskal's λ: the share of the errors in guessing `target` that knowing `given` removes."""
    cells = pl.DataFrame({"target": target, "given": given}).group_by("target", "given").len()
    blind = len(target) - int(cells.group_by("target").agg(pl.sum("len"))["len"].to_numpy().max(initial=0))
    informed = len(target) - int(cells.group_by("given").agg(pl.max("len"))["len"].sum())
    return 1 - informed / blind if blind else 0.0
