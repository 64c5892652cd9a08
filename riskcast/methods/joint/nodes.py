"""The moments at which a subject's timeline is cut: each step, and each sighting that must not be moved to one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.errors import InputError
from riskcast.methods.joint.sightings import Sightings
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, count_within, ends_group, starts_group

MOST_NODES = 20_000_000
MOST_STEPS = 20_000
# A subject and a moment make one sortable whole number, in which moments under a millionth of a step apart are equal.
_TICKS = 2**20
_PER_SUBJECT = 2**36


@dataclass(frozen=True)
class Nodes:
    """In order of subject and age. A cell runs from a node to the subject's next."""

    steps_per_period: int
    key: Ints
    count: Floats
    """NaN where unseen."""
    restart: Ints | None = None
    """By subject: the key from which its steps are counted afresh."""

    @classmethod
    def lay(cls, start: Floats, stop: Floats, steps_per_period: int, subject: Ints, age: Floats) -> Self:
        """From each subject's `start` to its `stop`, and also at those of the given ages that lie between."""
        _check_size(stop.max() * steps_per_period, (stop - start).sum() * steps_per_period + 2 * len(stop))
        everyone = np.arange(len(start))
        first = _keys(everyone, start, steps_per_period)
        last = np.maximum(_keys(everyone, stop, steps_per_period), first + 1)
        steps = last // _TICKS - first // _TICKS
        grid = (np.repeat(first // _TICKS + 1, steps) + count_within(steps)) * _TICKS
        extra = np.clip(_keys(subject, age, steps_per_period), first[subject], last[subject])
        # The stable sort merges runs that are already in order.
        key = np.sort(np.concatenate([first, last, grid, extra]), kind="stable")
        key = key[starts_group(key)]
        return cls(steps_per_period, key, np.full(len(key), np.nan))

    @cached_property
    def subject(self) -> Ints:
        return self.key // _PER_SUBJECT

    @property
    def age(self) -> Floats:
        return (self.key % _PER_SUBJECT) / (_TICKS * self.steps_per_period)

    @property
    def step_middle(self) -> Floats:
        middle = (self.key % _PER_SUBJECT // _TICKS + 0.5) / self.steps_per_period
        if self.restart is None:
            return middle
        return np.where(self.key < self.restart[self.subject], middle, self.age + 0.5 / self.steps_per_period)

    def ahead(self, now: Floats, periods: int) -> Self:
        """Whole steps from `now` on. Steps cut in two by a landmark between them would allow twice the jumps."""
        restart, steps = _keys(np.arange(len(now)), now, self.steps_per_period), periods * self.steps_per_period
        past = self.key <= restart[self.subject]
        key = np.append(self.key[past], restart[:, None] + _TICKS * np.arange(1, steps + 1))
        order, count = np.argsort(key, kind="stable"), np.append(self.count[past], np.full(len(now) * steps, np.nan))
        return replace(self, key=key[order], count=count[order], restart=restart)

    def find(self, subject: Ints, age: Floats) -> Ints:
        """The first node at or after each age."""
        return np.searchsorted(self.key, _keys(subject, age, self.steps_per_period))

    def last_seen(self, subject: Ints, age: Floats, values: Floats, until: Floats | None = None) -> Floats:
        """By node: the value of the last sighting at or before it, if that holds so long; by default for a moment."""
        if len(subject) == 0:
            return np.full(len(self.key), np.nan)
        last = np.searchsorted(_keys(subject, age, self.steps_per_period), self.key, side="right") - 1
        holds = _keys(subject, age if until is None else until, self.steps_per_period)[last] >= self.key
        return np.where((last >= 0) & holds, values[last], np.nan)

    def in_force(self, sightings: Sightings, values: Floats) -> Floats:
        """By node: the value of the last row at or before it, or else of the subject's first."""
        row = np.searchsorted(_keys(sightings.subject, sightings.age, self.steps_per_period), self.key, side="right")
        return values[np.maximum(row - 1, np.flatnonzero(starts_group(sightings.subject))[self.subject])]

    def with_count(self, sightings: Sightings, name: str) -> Self:
        """A count that is unseen at the first node starts from 0."""
        until = sightings.holds_until[~np.isnan(sightings.values[name])]
        count = self.last_seen(*sightings.of(name), until)
        return replace(self, count=np.where(starts_group(self.subject) & np.isnan(count), 0, count))

    def crowding(self, closed: Flags) -> Ints:
        """By node: into how many cells its own must be cut, for each jump and each outcome to have one."""
        seen, subject = np.flatnonzero(~np.isnan(self.count)), self.subject
        closes = (ends_group(subject) & closed[subject])[seen[1:]]
        needed = np.where(np.diff(subject[seen]) == 0, np.diff(self.count[seen]) + closes, 0)
        parts = np.full(len(self.key), np.nan)
        parts[seen] = np.append(np.maximum(np.ceil(needed / np.diff(seen)), 1), 1)[: len(seen)]
        return np.nan_to_num(carry_forward(parts, subject), nan=1).astype(np.int64)

    def cut(self, parts: Ints) -> Self:
        if (parts == 1).all():
            return self
        part = count_within(parts)
        ticks = np.repeat(np.append(np.diff(self.key), 0), parts) * part // np.repeat(parts, parts)
        count = np.where(part == 0, np.repeat(self.count, parts), np.nan)
        return replace(self, key=np.repeat(self.key, parts) + ticks, count=count)


def _keys(subject: Ints, age: Floats, steps_per_period: int) -> Ints:
    ticks = np.clip(np.rint(age * (steps_per_period * _TICKS)), 0, _PER_SUBJECT - 1)
    return subject * _PER_SUBJECT + ticks.astype(np.int64)


def _check_size(longest: float, nodes: float) -> None:
    if longest > MOST_STEPS or nodes > MOST_NODES:
        detail = (
            f"The histories reach {longest:,.0f} steps from the origin and make {nodes:,.0f} in all; the limits are "
            f"{MOST_STEPS:,} and {MOST_NODES:,}. Check the times' units and the origin, or use a longer `period`, "
            "fewer `options.steps_per_period` or fewer subjects."
        )
        raise InputError("too_large", detail)
