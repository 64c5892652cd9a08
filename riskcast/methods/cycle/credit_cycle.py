"""A fit's counts by period, and what they say of the cycle at any date."""

from collections import deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from riskcast.data.calendar import Calendar
from riskcast.data.clock import Clock
from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.data.survival_data import SurvivalData
from riskcast.errors import Notice, counted
from riskcast.methods.cycle.filtering import State, filter_states
from riskcast.methods.cycle.outlook import Outlook, summarise_paths
from riskcast.methods.cycle.paths import LONG_RUN, CausePaths
from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.requests import CycleBasis

FEWEST_PERIODS = 6
THROUGH_THE_CYCLE = -1
"""In place of a date."""
_MOST_PERIODS = 360
# Days and weeks are pooled into about a month, if the history is long enough.
_POOLED = {"day": 30, "week": 4}
_MOST_REMEMBERED = 1024


def cycle_calendar(book: SurvivalData) -> tuple[Calendar | None, list[Notice]]:
    """None if the spec asks for no cycle, or the history is too short to show one."""
    if not book.spec.follows_cycle:
        return None, []
    calendar = Calendar.of(book)
    if calendar.periods >= FEWEST_PERIODS:
        return calendar, []
    detail = (
        f"The history spans {counted(calendar.periods, 'period')}, and a credit cycle needs {FEWEST_PERIODS}. "
        "The fit has no calendar effects, and portfolio intervals will take subjects as independent."
    )
    return None, [Notice("no_shock", detail)]


def _width(book: SurvivalData, calendar: Calendar) -> int:
    pooled = min(_POOLED.get(str(book.spec.period), 1), calendar.periods // (2 * FEWEST_PERIODS))
    return max(pooled, -(-calendar.periods // _MOST_PERIODS))


def cycle_periods(book: SurvivalData, calendar: Calendar) -> Ints:
    """The cycle's period for each of the calendar's. On a tape an outcome shows only at a report, so a period with
    none is counted with the next."""
    width, reported = _width(book, calendar), np.append(calendar.reported(book), calendar.periods)
    following = reported[np.searchsorted(reported, np.arange(calendar.periods))]
    return np.asarray((following - calendar.periods % width) // width)


@dataclass(frozen=True)
class CreditCycle:
    """Its fields are part of the stored format. A *series* is the counts of one cause at one run of steps."""

    calendar: Calendar
    width: int
    """How many of the calendar's periods make one of the cycle's. Any left over are the first, and are left out."""
    series_at: tuple[tuple[int, ...], ...]
    """Causes by steps. The last step's carries on."""
    observed: tuple[tuple[float, ...], ...]
    """Series by the cycle's periods."""
    expected: tuple[tuple[float, ...], ...]
    """The same, at a multiplier of 1."""
    is_remainder: bool = False
    """Whether this is what economic series leave of the cycle. They were fitted to the same counts, so it looks calmer
    than it will prove."""

    @classmethod
    def of(cls, book: SurvivalData, calendar: Calendar, series_at: Ints, counts: Floats) -> Self:
        """`counts` are the observed and the expected, each as series by the calendar's periods."""
        width = _width(book, calendar)
        pooled = counts @ (cycle_periods(book, calendar)[:, None] == np.arange(calendar.periods // width))
        observed, expected = (tuple(map(tuple, each)) for each in pooled.tolist())
        return cls(calendar, width, tuple(map(tuple, series_at.tolist())), observed, expected)

    @property
    def first_date(self) -> int:
        """At which the cycle's first period starts."""
        return self.calendar.periods % self.width

    def dates(self, clock: Clock, landmarks: Floats, basis: CycleBasis) -> Ints:
        """Nothing is known of the cycle before the data start, so there it is taken at its long run."""
        if basis == "long_run":
            return np.full(len(landmarks), THROUGH_THE_CYCLE)
        return np.maximum(self.calendar.dates(clock, landmarks), THROUGH_THE_CYCLE)

    def warn_if_stale(self, warnings: SubjectWarnings, clock: Clock, dates: Ints) -> None:
        """The data are fresh for as long as the horizon, within 2 to 12 of the cycle's periods."""
        last = self.calendar.last
        warn(
            warnings,
            "stale_cycle",
            dates > last + min(max(len(self.series_at[0]), 2 * self.width), 12 * self.width),
            lambda at: (
                f"The landmark is {counted(int(dates[at]) - last, 'period')} after the fit's data end, at "
                f"{clock.show(self.calendar.end)}, so the credit cycle's state is a forecast. Refit on newer data."
            ),
        )

    def outcomes(self) -> Floats:
        """By series."""
        return np.asarray(self._counts[0].sum(axis=1))

    def outlook(self, dates: Floats | Ints, horizon: int) -> Outlook:
        """For subjects with landmarks at these dates, which may be `THROUGH_THE_CYCLE`."""
        distinct, steps = sorted(set(dates.tolist())), max(horizon, len(self.series_at[0]))
        found = {date: self._summaries.get((date, steps)) for date in distinct}
        if missing := [int(date) for date, summary in found.items() if summary is None]:
            if len(self._summaries) > _MOST_REMEMBERED:
                self._summaries.clear()
            for date, causes in self.futures(missing, steps):
                summary = np.stack([summarise_paths(*each) for each in causes], axis=1)[..., None]
                found[date] = self._summaries[date, steps] = summary
        summaries = [each for each in found.values() if each is not None]
        if len(summaries) == 1:
            return Outlook(summaries[0], np.zeros(len(dates), dtype=np.int64))
        return Outlook(np.concatenate(summaries, axis=-1), np.searchsorted(distinct, dates))

    def remembers(self, date: int, horizon: int) -> bool:
        """Whether the outlook from this date is ready, and needs no new paths."""
        return (date, max(horizon, len(self.series_at[0]))) in self._summaries

    def futures(self, dates: Collection[int], steps: int) -> Iterator[tuple[int, list[tuple[Floats, Floats]]]]:
        """For each date in rising order, and each cause: the log multipliers as steps by paths, and their centre's
        standard error by step."""
        series_at = np.array(self.series_at).take(np.arange(steps), axis=1, mode="clip")
        periods = len(self.observed[0])
        for date in sorted(dates):
            since = max(date - self.first_date, 0)
            leads = (since % self.width + np.arange(steps)) // self.width
            if date == THROUGH_THE_CYCLE:
                yield date, [own.through_the_cycle(series_at[own.cause], leads) for own in self._causes]
                continue
            wanted = since // self.width
            state = self._final if wanted >= periods else self._earlier[wanted]
            delay = min(max(wanted - periods, 0), LONG_RUN)
            yield date, [own.current(state, series_at[own.cause], delay, leads) for own in self._causes]

    def relative_paths(self, date: int, steps: int) -> Floats:
        """The log multipliers, less their long-run means: causes by steps by paths."""
        ((_, causes),) = self.futures([date], steps)
        long_run = self.long_run()[np.array(self.series_at).take(np.arange(steps), axis=1, mode="clip")]
        return np.asarray(np.array([paths for paths, _ in causes]) - long_run[..., None])

    def states(self) -> Iterator[State]:
        return filter_states(*self._counts, expect_cycle=self.is_remainder)

    def setting_weights(self, cause: int) -> Floats:
        return self._causes[cause].weights

    def long_run(self) -> Floats:
        """By series: the log of the multiplier's mean over the history."""
        observed, expected = self._counts.sum(axis=2)
        return np.asarray(np.log((observed + 0.5) / (expected + 0.5)))

    @cached_property
    def _counts(self) -> Floats:
        return np.array([self.observed, self.expected])

    @cached_property
    def _final(self) -> State:
        return deque(self.states(), maxlen=1)[0]

    @cached_property
    def _earlier(self) -> list[State]:
        """Kept only once a landmark inside the fitted dates is asked about."""
        return list(self.states())

    @cached_property
    def _causes(self) -> list[CausePaths]:
        """A cause's series count the same outcomes, so their evidence on the settings is averaged and not added."""
        weights, outcomes, found = self._final.weights(), self.outcomes(), []
        for cause, series_at in enumerate(self.series_at):
            own = sorted(set(series_at))
            shared = np.average(weights[own], axis=0, weights=outcomes[own] + 1e-9)
            found.append(CausePaths(cause, shared, self._final, outcomes, self.long_run()))
        return found

    @cached_property
    def _summaries(self) -> dict[tuple[float, int], Floats]:
        return {}
