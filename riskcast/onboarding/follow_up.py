"""In a table with one row for each subject: which column is a status, and which is the time that belongs to it."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.stats import rankdata

from riskcast.numerics.arrays import Flags
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.time_signs import NEARLY_ALL, could_be_time, duration_score

_TIME_PART = re.compile(r"time|dates?|days?|weeks?|months?|years?|yrs?|^t(?=\w?\d*$)|\b(t|to|of|on|dt|until)\b")
_STATUS_PART = re.compile(r"stat(us)?|events?|cens\w*|flag|^(d|delta)(?=\w?\d*$)|\b(e|d|ind|is|delta)\b")
_MOST_COLUMNS = 40


@dataclass(frozen=True)
class Pair:
    status: ColumnProfile
    time: ColumnProfile
    score: float
    reason: str


@dataclass(frozen=True)
class FollowUp:
    """The scores say what each column looks like alone. A pair gains from how its values and its names agree."""

    statuses: Sequence[ColumnProfile]
    times: Sequence[ColumnProfile]
    status_score: Mapping[str, float]
    time_score: Mapping[str, float]
    place: Mapping[str, int]

    @classmethod
    def of(cls, columns: Sequence[ColumnProfile], status_score: Mapping[str, float], taken: Collection[str]) -> Self:
        """`taken` are times that belong to other causes."""
        times = [each for each in columns if could_be_time(each) and len(each.unique) > 2]
        times = [each for each in times if each.kind == "date" or each.unique[0] >= 0]
        scores = {each.name: duration_score(each, times) for each in times if each.name not in taken}
        scores = {name: score for name, score in scores.items() if score >= 0}
        statuses = [each for each in columns if each.name in status_score]
        places = {each.name: at for at, each in enumerate(columns)}
        return cls(statuses, [each for each in times if each.name in scores], status_score, scores, places)

    def pairs(self, status: ColumnProfile | None = None, time: ColumnProfile | None = None) -> list[Pair]:
        """The plausible pairs that have this `status` and this `time`, the best first."""
        statuses, times = [status] if status else self.statuses, [time] if time else self.times
        found = (self._pair(s, t, status is not None, time is not None) for s in statuses for t in times if s is not t)
        return sorted(filter(None, found), key=lambda pair: -pair.score)

    def rivals(self, pairs: Sequence[Pair], *, status_is_sure: bool) -> list[str]:
        """The times that have as good a claim as that of the first pair, with it; or none if it stands out."""
        best = pairs[0]
        times = [each.time for each in pairs if each.status is best.status and each.score == best.score]
        if not status_is_sure and self.status_score[best.status.name] <= 0:
            times += [each.time for each in pairs] + [each for each in self.times if self.time_score[each.name] >= 3]
        if all(np.array_equal(each.values, best.time.values, equal_nan=True) for each in times):
            return []
        return list(dict.fromkeys(each.name for each in times))

    def twins(self, time: ColumnProfile) -> list[ColumnProfile]:
        """The times of other outcomes, which equal this one for those subjects who had neither."""
        names = {name for pair in self._nested if time.name in pair for name in pair} - {time.name}
        return [each for each in self.times if each.name in names]

    def _pair(self, status: ColumnProfile, time: ColumnProfile, is_status: bool, is_time: bool) -> Pair | None:
        as_status, as_time = self.status_score.get(status.name, 0), self.time_score.get(time.name, 0)
        is_twin = any(time.name in pair for pair in self._nested)
        is_status, is_time = is_status or as_status > 0, is_time or as_time > 0 or is_twin
        alike, order = _are_alike(status.name, time.name), self._order(status, time)
        if not (alike or (is_time and (is_status or order > 0))) or (as_status < 0 and not is_status):
            return None
        if (order < 0 and not alike) or not (is_status or len(status.unique) <= 3) or not _blanks_agree(status, time):
            return None
        shortens = _shortens(status, time)
        if not (is_time or shortens or (is_status and _names_a_time(time.name))):
            return None
        evidence = {
            "its name says that it is when follow-up ends": max(as_time, 0),
            f"it is named like the status, {status.name!r}": 2.5 * alike,
            f"it fits {status.name!r} better than the other outcome's time": 2 * order,
            "subjects with one status end sooner": 0.75 * shortens,
        }
        beside = abs(self.place[status.name] - self.place[time.name]) == 1
        score = 2 * as_status + sum(evidence.values()) + 0.5 * beside - self._blanks_cost(time)
        return Pair(status, time, score, ", and ".join(phrase for phrase, points in evidence.items() if points > 0))

    def _blanks_cost(self, time: ColumnProfile) -> float:
        """A date of death gives way to a column that repeats it, and has an end for the living too."""
        if time.filled.mean() >= NEARLY_ALL:
            return 0
        full = (each for each in self.times if each.filled.mean() >= NEARLY_ALL)
        return 4 if any((each.values == time.values)[time.filled].mean() > 0.8 for each in full) else 0.75

    def _order(self, status: ColumnProfile, time: ColumnProfile) -> int:
        """1 if the status explains why this time stops before another, and -1 if it belongs to the other time."""
        votes = [
            1 if (status.name in owners) == (time.name == early) else -1
            for (early, late), owners in self._nested.items()
            if owners and (time.name == early or (time.name == late and status.name in owners))
        ]
        return max(votes, default=0)

    @cached_property
    def _nested(self) -> dict[tuple[str, str], list[str]]:
        """For two times that are often equal and never cross: the statuses with one value wherever they differ."""
        times = [each for each in self.times if len(each.unique) > 10]
        times = sorted(times, key=lambda each: -self.time_score.get(each.name, 0))[:_MOST_COLUMNS]
        found = {}
        for early, late in ((a, b) for a in times for b in times if a is not b and a.kind == b.kind):
            same, sooner = early.values == late.values, early.values < late.values
            if same.mean() < 0.1 or not sooner.any() or (same | sooner).mean() < 0.98:
                continue
            if len(np.unique(early.values[same])) < 5:
                continue
            purity = {each.name: _purity(each, sooner, same) for each in self.statuses if len(each.unique) <= 4}
            best = max([0.9, *purity.values()])
            owners = [name for name, share in purity.items() if share >= best]
            if self.time_score.get(early.name, 0) > 0 or self.time_score.get(late.name, 0) > 0 or owners:
                found[early.name, late.name] = owners
        return found


def _stem(name: str, generic: re.Pattern[str]) -> str:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower().strip()
    return generic.sub("", words).replace(" ", "")


def _names_a_time(name: str) -> bool:
    return _stem(name, _TIME_PART) != _stem(name, re.compile("$"))


def _are_alike(status: str, time: str) -> bool:
    """As death and dtime, pstat and ptime, rel and edrel, or d1 and t1."""
    own, other = _stem(status, _STATUS_PART), _stem(time, _TIME_PART)
    if not (own and other):
        return False
    return (_names_a_time(time) and own.startswith(other)) or (len(own) >= 3 and own in other)


def _blanks_agree(status: ColumnProfile, time: ColumnProfile) -> bool:
    """Whether the time is blank only where the status says that there is none yet."""
    if time.filled.mean() >= NEARLY_ALL:
        return True
    level = np.unique(status.values, return_inverse=True)[1]
    filled = (np.bincount(level, time.filled) / np.bincount(level))[level]
    return bool(((filled > 0.5) == time.filled).mean() >= NEARLY_ALL)


def _shortens(status: ColumnProfile, time: ColumnProfile) -> bool:
    """Whether a status of two values goes with clearly shorter or longer times, as an event does."""
    known = status.filled & time.filled
    group = status.values[known] == status.unique[-1] if len(status.unique) == 2 else np.zeros(0, dtype=bool)
    if min(group.sum(), (~group).sum()) < 5:
        return False
    ranks = rankdata(time.values[known]) / len(group)
    return bool(abs(ranks[group].mean() - ranks[~group].mean()) > 0.25)


def _purity(status: ColumnProfile, rows: Flags, others: Flags) -> float:
    """The share of `rows` that have the status's commonest value there; 0 if the `others` have it as often."""
    shares = [
        ((status.values[rows] == level).mean(), (status.values[others] == level).mean()) for level in status.unique
    ]
    share, elsewhere = max(shares, default=(0, 0))
    return float(share) if share > elsewhere + 0.3 else 0
