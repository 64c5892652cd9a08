"""A book's latest rows by period, and which of those periods are to be judged."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.rows import Rows
from riskcast.data.statuses import ACTIVE
from riskcast.data.survival_data import SurvivalData
from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.validation.arrivals.alarms import Alarm, AlarmKind
from riskcast.validation.arrivals.tallies import BASELINE

NEWEST = 3
"""Without trusted data, this many periods are judged. With them, so are this many of theirs, which a correction may
have changed."""
_FURTHEST = 10**6
_SEASONS = {"day": 7, "quarter": 4}


@dataclass(frozen=True)
class Period:
    label: str | int | float | None
    is_new: bool

    def alarm(self, kind: AlarmKind, finding: str, column: str | None = None) -> Alarm:
        """`finding` continues a sentence. One in a trusted period is accepted, until it is shown to be new."""
        where = "In the new rows"
        if self.label is not None:
            where = f"At {self.label}" if isinstance(self.label, str) else f"At time {self.label}"
        return Alarm(kind, f"{where}, {finding}", column, self.label, not self.is_new)


@dataclass(frozen=True)
class Timeline:
    """Numbers the periods of a calendar book. Its data end in period 0, strays aside."""

    book: SurvivalData
    trusted_end: float | None

    @cached_property
    def _is_regular(self) -> bool:
        times = self.book.histories.rows.time
        times = times[:: len(times) // 1000 + 1]
        return self.book.clock.is_regular(self.book.clock.periods(np.full(len(times), self.book.span[1]), times))

    def dates(self, times: Floats) -> Ints:
        since = self.book.clock.periods(np.full(len(times), self.book.span[1]), times, aligned=self._is_regular)
        return np.asarray(np.ceil(since.clip(-_FURTHEST, _FURTHEST)), dtype=np.int64)

    @cached_property
    def last_trusted(self) -> int:
        return -_FURTHEST if self.trusted_end is None else int(self.dates(np.array([self.trusted_end]))[0])

    def first_judged(self, dates: Ints) -> int:
        """A place among these dates, which are in order."""
        last = 0 if self.trusted_end is None else min(self.last_trusted, 0)
        return max(int(np.searchsorted(dates, last, side="right")) - NEWEST, 1)

    def period(self, date: int, time: float | None = None) -> Period:
        clock = self.book.clock
        time = float(np.ravel(clock.after(self.book.span[1], date))[0]) if time is None else time
        return Period(clock.show(time), date > self.last_trusted)

    @property
    def season(self) -> int:
        return _SEASONS.get(str(self.book.spec.period), BASELINE)


@dataclass(frozen=True)
class Reports:
    """The periods that have rows: those to be judged, and before them enough to say what is usual."""

    book: SurvivalData
    rows: Rows
    places: list[Ints]
    """By period: its places in `rows`."""
    dates: Ints
    judged: dict[int, Period]
    season: int = BASELINE

    @classmethod
    def on_calendar(cls, timeline: Timeline) -> Self:
        rows = _reported(timeline.book)
        times = rows.end if timeline.book.histories.start_stop else rows.time
        by_row = timeline.dates(times)
        dates = np.flatnonzero(np.bincount(by_row - by_row.min())) + by_row.min()
        first = timeline.first_judged(dates)
        # The first period kept has no step into it, and the second no usual step.
        start = max(first - BASELINE - 2, 0)
        dates, recent = dates[start:], np.flatnonzero(by_row >= dates[start])
        recent = recent[np.argsort(by_row[recent], kind="stable")]
        places = np.split(recent, np.searchsorted(by_row[recent], dates[1:]))
        judged = {
            at: timeline.period(int(dates[at]), float(times[places[at]].max()))
            for at in range(first - start, len(dates))
        }
        return cls(timeline.book, rows, places, dates, judged, timeline.season)

    @classmethod
    def since(cls, earlier: SurvivalData, book: SurvivalData) -> Self:
        """Two periods, for a book with no calendar: the rows that `earlier` reaches, and the rest."""
        rows, old = _reported(book), earlier.histories.rows
        latest = dict(zip(old.ids, old.latest.tolist(), strict=True))
        is_new = rows.time > np.array([latest.get(each, -np.inf) for each in rows.ids])[rows.subject]
        places = [np.flatnonzero(~is_new), np.flatnonzero(is_new)]
        return cls(book, rows, places, np.arange(2), {1: Period(None, True)})

    @cached_property
    def is_first(self) -> Flags:
        return starts_group(self.rows.subject)

    @cached_property
    def is_last(self) -> Flags:
        return ends_group(self.rows.subject)

    def closes(self, places: Ints) -> Flags:
        return np.asarray(self.is_last[places] & (self.book.histories.cause[self.rows.subject[places]] != ACTIVE))

    def with_values(self, at: int) -> Ints:
        """A period's rows, without those that only report an outcome, whose values no fit reads."""
        places, histories = self.places[at], self.book.histories
        subject = self.rows.subject[places]
        is_after = (self.rows.time[places] >= histories.end[subject]) & (histories.lead[subject] == 0)
        return np.asarray(places[~(self.closes(places) & is_after)])


def _reported(book: SurvivalData) -> Rows:
    return book.histories.rows.take(~book.histories.rows.repeated)
