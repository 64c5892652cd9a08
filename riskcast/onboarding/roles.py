"""Infers a table's layout, and which columns hold the time, the end time, the status and the origin."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.onboarding.profiles import ColumnProfile, has_word, read_levels
from riskcast.onboarding.subject_column import named_as_id

Layout = Literal["tape", "visits", "start_stop", "one_row", "wide", "unknown"]

MAX_STATUSES = 30
OUTCOME_WORDS = (
    "status outcome events? default(ed)? death dead died deceased cens(or(ed|ing)?|rec)? fail(ed|ure)? churn(ed)?"
)
TRAIT_WORDS = r"marital employ\w* smok\w* verif\w* resid\w* occupancy home prior previous past"
"""Words that mark a column such as `marital_status` as a trait of the subject, not an outcome."""
_STATUS_WORDS = r"current active performing default\w* paid repaid prepaid charged closed alive dead died censored"
_TIME_WORDS = r"t time date days? weeks? months? quarters? years? period visit report(ing)? asof cycle snapshot dt mob"
_START_WORDS = r"t?start begin from entry"
_STOP_WORDS = r"t?stop t?end to until exit"
_DURATION_WORDS = r"t?stop exit fu follow(up)? surv(ival)? duration tenure \w*time"
_END_WORDS = f"{_STOP_WORDS} {_DURATION_WORDS} last closed? closing os"
_ORIGIN_WORDS = r"orig\w* open(ed|ing)? issued? fund(ed|ing) start enrol\w* entry diagnos\w* booked vintage inception"
_OTHER_DATE_WORDS = "birth dob born maturity due term next"
_NEARLY_ALL = 0.95
_MAX_PAIRED = 8
_NUMBER_OR_MONTH = re.compile(r"\d+|(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?![a-z])")


@dataclass(frozen=True)
class Choice:
    field: str
    """Its place in the spec, such as `data.time`."""
    value: str | float
    reason: str
    alternatives: tuple[str, ...] = ()
    """Other columns that could serve."""


@dataclass
class ColumnRoles:
    """`infer` fills in `chosen` and `layout`, and never overrides a role that the user has `given`.

    Each role goes to the column with the highest score, and a score of 0 or less rules a column out.
    """

    profiles: Mapping[str, ColumnProfile]
    subject: Ints
    given: Mapping[str, str]
    chosen: dict[str, Choice]
    layout: Layout = "unknown"

    def infer(self) -> None:
        for role, name in self.given.items():
            self._choose(role, [self.profiles[name]], "you named it")
        if self.is_longitudinal:
            self._infer_longitudinal()
        else:
            self._infer_one_row()

    def column(self, role: str) -> ColumnProfile | None:
        return self.profiles[str(self.chosen[role].value)] if role in self.chosen else None

    @cached_property
    def is_longitudinal(self) -> bool:
        """Whether subjects have several rows."""
        return len(self.subject) > 1.05 * int(self.subject.max() + 1)

    @property
    def order(self) -> Ints:
        """The indices that sort the rows by subject and time."""
        time = self.column("time")
        return np.lexsort((time.values if time else np.arange(len(self.subject)), self.subject))

    @cached_property
    def wide_groups(self) -> list[list[str]]:
        """Columns whose names differ only in a number or a month, as in a wide table."""
        groups = defaultdict(list)
        for name in self.profiles:
            groups[_NUMBER_OR_MONTH.sub("#", name.lower())].append(name)
        # x1, x2, x3 are only covariates without names.
        return [
            names
            for stem, names in groups.items()
            if len(names) >= 3 and stem.strip("#_. ") not in ("x", "v", "z", "var", "feature")
        ]

    def is_constant(self, profile: ColumnProfile) -> bool:
        """Whether the column varies within at most 1% of the subjects that have several rows."""
        low, high = self._by_subject(np.fmin, profile.values), self._by_subject(np.fmax, profile.values)
        return bool((low < high).sum() <= (1 - _NEARLY_ALL) * (np.bincount(self.subject) > 1).sum() / 5)

    def _by_subject(self, function: np.ufunc, values: Floats) -> Floats:
        order, first = self._grouped
        return np.asarray(function.reduceat(values[order], first))

    @cached_property
    def _grouped(self) -> tuple[Ints, Ints]:
        """The indices that group the rows by subject in the table's own order, and where each group starts."""
        order = np.argsort(self.subject, kind="stable")
        return order, np.flatnonzero(starts_group(self.subject[order]))

    def _choose(self, role: str, best_first: list[ColumnProfile], reason: str) -> None:
        if best_first and role not in self.chosen:
            first, *others = (each.name for each in best_first[:4])
            self.chosen[role] = Choice(f"data.{role}", first, reason, tuple(others))

    def _unassigned(self, *kinds: str) -> list[ColumnProfile]:
        taken = {choice.value for choice in self.chosen.values()}
        return [each for each in self.profiles.values() if each.name not in taken and each.kind in kinds]

    def _time_candidates(self, like: ColumnProfile | None = None) -> list[ColumnProfile]:
        free = self._unassigned(like.kind) if like else self._unassigned("number", "date")
        return [each for each in free if not named_as_id(each.name) and len(each.unique) > 0]

    def _infer_longitudinal(self) -> None:
        varying = [
            each for each in self._time_candidates() if each.filled.mean() >= _NEARLY_ALL and not self.is_constant(each)
        ]
        times = _ranked(varying, self._time_score)
        time, stop = self.column("time"), self.column("end_time")
        starts = [time] if time else times[:_MAX_PAIRED]
        stops = [stop] if stop else times[:_MAX_PAIRED]
        pairs = [(a, b) for a in starts for b in stops if a is not b and self._are_start_stop(a, b)]
        pairs.sort(key=lambda pair: not pair[0].name_has(_START_WORDS))
        if pairs:
            self._choose("time", [pairs[0][0]], "each row starts where the one before it stopped")
        self._choose("time", times, "it differs on each of a subject's rows, and reads best as a clock")
        if (time := self.column("time")) is None:
            return
        self._choose_status(exclude=pairs[0][1] if pairs else None)
        status = self.column("status")
        if stop is None and status and self.is_constant(status):
            ends = _ranked([each for each in self._time_candidates(time) if self.is_constant(each)], self._end_score)
            self._choose("end_time", ends, "it is constant for a subject, and no row comes after it")
        if pairs:
            self._choose("end_time", [pairs[0][1]], "it is where the next row starts")
        stop = self.column("end_time")
        if stop is None:
            self.layout = "tape"
        else:
            self.layout = "visits" if self.is_constant(stop) else "start_stop"
        self._choose_origin(time)

    def _infer_one_row(self) -> None:
        self._choose_status(exclude=None)
        wide = {name for names in self.wide_groups for name in names}
        times = [each for each in self._time_candidates() if len(each.unique) > 2 and each.name not in wide]
        times = [each for each in times if each.unique[0] >= 0 or each.kind == "date"]

        def duration_score(each: ColumnProfile) -> float:
            if each.kind == "date":
                begins = each.name_has(f"{_ORIGIN_WORDS} {_OTHER_DATE_WORDS}") or each.filled.mean() < _NEARLY_ALL
                if begins or sum(other.kind == "date" for other in times) < 2:
                    return 0
                return 3 if each.name_has(_END_WORDS) else 1
            if each.name_has(_OTHER_DATE_WORDS):
                return 0
            unit = re.fullmatch(r"(?i)\s*(t|days?|weeks?|months?|years?)\s*", each.name)
            return (
                2 * each.name_has(_DURATION_WORDS)
                + bool(unit)
                + 2 * (each.name_has(_TIME_WORDS) and each.name_has("to until on"))
            )

        self._choose("end_time", _ranked(times, duration_score), "its name says that it is when follow-up ends")
        if (stop := self.column("end_time")) is None:
            self.layout = "wide" if self.wide_groups else "unknown"
            return
        self.layout = "one_row"
        if stop.kind == "number":
            starts = [
                each
                for each in self._time_candidates(stop)
                if each.name_has(_START_WORDS) and _mostly(each.values <= stop.values)
            ]
            self._choose("time", starts, "it is named as a start, and comes before the end")
        else:
            self._choose_origin(self.column("time") or stop, required="time" not in self.chosen)

    def _choose_status(self, exclude: ColumnProfile | None) -> None:
        few = [
            each
            for each in self._unassigned("text", "number")
            if each is not exclude and len(each.unique) <= MAX_STATUSES
        ]
        order = self.order
        scores = {each.name: self._status_score(each, order) for each in few if each.is_integer}
        best = _ranked(few, lambda each: scores.get(each.name, (0, ""))[0])
        self._choose("status", best, scores[best[0].name][1] if best else "")

    def _choose_origin(self, time: ColumnProfile, *, required: bool = False) -> None:
        first = self._by_subject(np.fmin, time.values)

        def origin_score(each: ColumnProfile) -> float:
            own = self._by_subject(np.fmin, each.values)
            if (
                each.name_has(_OTHER_DATE_WORDS)
                or not self.is_constant(each)
                or np.isnan(own).any()
                or not _mostly(own <= first)
            ):
                return 0
            if each.kind == "number":
                return float(
                    each.name_has(_ORIGIN_WORDS) and each.name_has(f"{_TIME_WORDS} vintage origin opened") and own.any()
                )
            return 2 * each.name_has(_ORIGIN_WORDS) + (required or bool((own == first).mean() > 0.5))

        self._choose(
            "origin", _ranked(self._time_candidates(time), origin_score), "it is constant, and no row comes before it"
        )

    def _differences(self, values: Floats, order: Ints) -> Floats:
        """The changes from each row to the next row of the same subject."""
        return np.asarray(np.diff(values[order])[np.diff(self.subject[order]) == 0])

    def _time_score(self, each: ColumnProfile) -> float:
        gaps = self._differences(each.values, np.lexsort((each.values, self.subject)))
        slack = 0.3 if each.name_has(_TIME_WORDS) else 0
        if (gaps > 0).mean() < 0.7 - slack:
            return 0
        rises = _mostly(self._differences(each.values, self._grouped[0]) >= 0)
        is_counter = each.name_has("enum seq n no number") or (
            each.is_integer and _mostly(gaps == 1) and each.unique[0] == 1
        )
        named = (
            2 * each.name_has(f"{_TIME_WORDS} {_START_WORDS} {_STOP_WORDS}")
            + each.name_has("age")
            - 2 * each.name_has(_OTHER_DATE_WORDS)
        )
        return 3 * (each.kind == "date") + named + rises + _mostly(gaps == np.median(gaps)) / 2 - is_counter / 1.5

    def _are_start_stop(self, start: ColumnProfile, stop: ColumnProfile) -> bool:
        order = np.lexsort((start.values, self.subject))
        named = start.name_has(_START_WORDS) or stop.name_has(_STOP_WORDS)
        lengths = stop.values - start.values
        if start.kind != stop.kind or not _mostly(lengths >= 0) or not (lengths > 0).mean() > 0.5:
            return False
        gaps = (start.values[order][1:] - stop.values[order][:-1])[np.diff(self.subject[order]) == 0]
        # A row of whole days may start the day after the last one stopped.
        allowed_gap = 1 if start.is_integer and stop.is_integer else 0
        follows = bool(((gaps > -1e-9) & (gaps < 1e-9 + allowed_gap)).mean() >= 0.8)
        if named:
            return _mostly(gaps >= -1e-9) and (stop.name_has(_STOP_WORDS) or follows)
        # A next due date also equals the next row's time, but is always the same distance ahead.
        varied = np.ptp(np.nanquantile(lengths, [0.1, 0.9])) > 0.2 * np.nanmedian(lengths)
        rises = _mostly(self._differences(start.values, self._grouped[0]) >= 0)
        return bool(varied and follows and (rises or (start.name_has(_TIME_WORDS) and stop.name_has(_TIME_WORDS))))

    def _end_score(self, each: ColumnProfile) -> float:
        time = self.column("time")
        assert time
        last, end = self._by_subject(np.fmax, time.values), self._by_subject(np.fmax, each.values)
        known = ~np.isnan(last + end)
        if (
            not _mostly(end >= last)
            or each.name_has(_OTHER_DATE_WORDS)
            or min(np.ptp(last[known]), np.ptp(end[known])) == 0
        ):
            return 0
        return float(np.corrcoef(last[known], end[known])[0, 1]) + 0.6 * each.name_has(_END_WORDS) - 0.5

    def _status_score(self, each: ColumnProfile, order: Ints) -> tuple[float, str]:
        """The score, and the reason for it."""
        assert each.column
        values, levels = read_levels(each.column)
        codes = np.nan_to_num(values, nan=len(levels)).astype(np.int64)[order]
        last = ends_group(self.subject[order])
        rows = np.bincount(codes)
        at_end = np.bincount(codes, last & ~starts_group(self.subject[order]))
        if (rows > 0).sum() < 2:
            return 0, ""
        final = (np.bincount(codes, last) >= _NEARLY_ALL * rows) & (at_end >= max(3, 0.01 * last.sum()))
        named = each.name_has(OUTCOME_WORDS) or each.name in ("E", "observed")
        evidence = {
            "it is named as an outcome": 3 * named + each.name_has("status"),
            "its values read as statuses": 2 * any(has_word(level, _STATUS_WORDS) for level in levels),
            "some of its values come only on last rows": 2.5
            * bool(self.is_longitudinal and final[: len(levels)].any()),
        }
        reason = ", and ".join(phrase for phrase, score in evidence.items() if score)
        penalty = 4 if each.name_has(TRAIT_WORDS) else 0
        return sum(evidence.values()) - penalty, reason


def _mostly(flags: Flags) -> bool:
    return len(flags) > 0 and bool(flags.mean() >= _NEARLY_ALL)


def _ranked(profiles: Iterable[ColumnProfile], score: Callable[[ColumnProfile], float]) -> list[ColumnProfile]:
    """Those that score above 0; the best first, and then the leftmost."""
    scored = [(score(each), each) for each in profiles]
    return [each for points, each in sorted(scored, key=lambda pair: -pair[0]) if points > 0]
