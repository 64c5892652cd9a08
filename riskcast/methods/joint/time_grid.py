"""The ages at which follow-up is split: the regular steps, and any observations that fall between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.errors import InputError
from riskcast.methods.joint.observations import Observations
from riskcast.numerics.arrays import Flags, Floats, Ints, carry_forward, count_within, ends_group, starts_group

MOST_GRID_POINTS = 20_000_000
MOST_STEPS = 20_000
# A subject and an age make one sortable integer key. Ages under a millionth of a step apart get the same key.
_TICKS = 2**20
_PER_SUBJECT = 2**36


@dataclass(frozen=True)
class TimeGrid:
    """Grid points, sorted by subject and age. An interval runs from one point to the subject's next."""

    steps_per_period: int
    key: Ints
    """Each point's subject and age, packed into one integer."""
    count: Floats
    """The count at each point, or NaN where it is not observed."""
    restart: Ints | None = None
    """For each subject, the key of its landmark, from which its steps are counted afresh."""

    @classmethod
    def build(cls, start: Floats, stop: Floats, steps_per_period: int, subject: Ints, age: Floats) -> Self:
        """Regular steps from each subject's `start` to its `stop`, with extra points at the given subjects and ages."""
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
        """For each point, the age at the middle of the step that holds it."""
        middle = (self.key % _PER_SUBJECT // _TICKS + 0.5) / self.steps_per_period
        if self.restart is None:
            return middle
        return np.where(self.key < self.restart[self.subject], middle, self.age + 0.5 / self.steps_per_period)

    def with_horizon(self, now: Floats, periods: int) -> Self:
        """Replaces the grid after the landmark `now` with whole steps counted from it.

        An interval allows one jump, so steps that were each split in two would allow twice as many.
        """
        restart = _keys(np.arange(len(now)), now, self.steps_per_period)
        steps = periods * self.steps_per_period
        past = self.key <= restart[self.subject]
        key = np.append(self.key[past], restart[:, None] + _TICKS * np.arange(1, steps + 1))
        order = np.argsort(key, kind="stable")
        count = np.append(self.count[past], np.full(len(now) * steps, np.nan))
        return replace(self, key=key[order], count=count[order], restart=restart)

    def find(self, subject: Ints, age: Floats) -> Ints:
        """The first point at or after each age."""
        return np.searchsorted(self.key, _keys(subject, age, self.steps_per_period))

    def last_seen(self, subject: Ints, age: Floats, values: Floats, until: Floats | None = None) -> Floats:
        """The observed value at each point, or NaN. An observation holds only at its own age, or up to `until`."""
        if len(subject) == 0:
            return np.full(len(self.key), np.nan)
        last = np.searchsorted(_keys(subject, age, self.steps_per_period), self.key, side="right") - 1
        holds = _keys(subject, age if until is None else until, self.steps_per_period)[last] >= self.key
        return np.where((last >= 0) & holds, values[last], np.nan)

    def in_force(self, observations: Observations, values: Floats) -> Floats:
        """At each point, the last row's value carried forward. Before a subject's first row, that row's value."""
        row = np.searchsorted(
            _keys(observations.subject, observations.age, self.steps_per_period), self.key, side="right"
        )
        return values[np.maximum(row - 1, np.flatnonzero(starts_group(observations.subject))[self.subject])]

    def with_count(self, observations: Observations, name: str) -> Self:
        """Adds the observed counts. A count that is not observed at the first point starts from 0."""
        until = observations.holds_until[~np.isnan(observations.values[name])]
        count = self.last_seen(*observations.of(name), until)
        return replace(self, count=np.where(starts_group(self.subject) & np.isnan(count), 0, count))

    def parts_needed(self, closed: Flags) -> Ints:
        """Into how many parts each interval must be split, so that every jump and outcome has a part to itself.

        `closed` marks the subjects whose follow-up ends in an outcome.
        """
        seen = np.flatnonzero(~np.isnan(self.count))
        subject = self.subject
        closes = (ends_group(subject) & closed[subject])[seen[1:]]
        needed = np.where(np.diff(subject[seen]) == 0, np.diff(self.count[seen]) + closes, 0)
        parts = np.full(len(self.key), np.nan)
        parts[seen] = np.append(np.maximum(np.ceil(needed / np.diff(seen)), 1), 1)[: len(seen)]
        return np.nan_to_num(carry_forward(parts, subject), nan=1).astype(np.int64)

    def subdivide(self, parts: Ints) -> Self:
        """Splits each interval into the given number of equal parts."""
        if (parts == 1).all():
            return self
        part = count_within(parts)
        ticks = np.repeat(np.append(np.diff(self.key), 0), parts) * part // np.repeat(parts, parts)
        count = np.where(part == 0, np.repeat(self.count, parts), np.nan)
        return replace(self, key=np.repeat(self.key, parts) + ticks, count=count)


def _keys(subject: Ints, age: Floats, steps_per_period: int) -> Ints:
    ticks = np.clip(np.rint(age * (steps_per_period * _TICKS)), 0, _PER_SUBJECT - 1)
    return subject * _PER_SUBJECT + ticks.astype(np.int64)


def _check_size(longest: float, points: float) -> None:
    if longest > MOST_STEPS or points > MOST_GRID_POINTS:
        detail = (
            f"The histories reach {longest:,.0f} steps from the origin and make {points:,.0f} in all; the limits are "
            f"{MOST_STEPS:,} and {MOST_GRID_POINTS:,}. Check the times' units and the origin, or use a longer "
            "`period`, fewer `options.steps_per_period` or fewer subjects."
        )
        raise InputError("too_large", detail)
