"""Infers a table's layout, and which columns hold the time, the end time, the status and the origin."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from riskcast.numerics.arrays import Floats, Ints, ends_group, starts_group
from riskcast.onboarding.follow_up import FollowUp
from riskcast.onboarding.profiles import ColumnProfile, has_word, read_levels
from riskcast.onboarding.time_signs import (
    END_WORDS,
    NEARLY_ALL,
    ORIGIN_WORDS,
    OTHER_DATE_WORDS,
    START_WORDS,
    STOP_WORDS,
    TIME_WORDS,
    could_be_time,
    mostly,
    numbers_rows,
)
from riskcast.onboarding.wide import wide_groups
from riskcast.spec.codes import code_key

Layout = Literal["tape", "visits", "start_stop", "one_row", "wide", "unknown"]

MAX_STATUSES = 30
OUTCOME_WORDS = (
    "status outcome events? default(ed)? death dead died deceased cens(or(ed|ing)?|rec)? fail(ed|ure)? churn(ed)?"
)
TRAIT_WORDS = r"marital employ\w* smok\w* verif\w* resid\w* occupancy home prior previous past"
"""Words that mark a column such as `marital_status` as a trait of the subject, not an outcome."""
_STATUS_WORDS = r"current active performing default\w* paid repaid prepaid charged closed alive dead died censored"
_AGE_WORDS = "age mob seasoning"
_MAX_PAIRED = 8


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
    codes: Collection[str] = ()
    """The `code_key` of each status that the user has named."""
    cause_times: Sequence[str] = ()
    """The columns that the user has named as the times of causes."""
    needs_status: bool = True
    """False if each cause has a time of its own."""
    rivals: list[str] = field(default_factory=list)
    """If nothing tells the end time from others: all of them."""

    def infer(self, *, guess: bool) -> None:
        """Unless it is to `guess`, the table is known to be a tape, with no roles but those given and chosen."""
        for role, name in self.given.items():
            self._choose(role, [self.profiles[name]], "you named it")
        if not guess:
            self.layout = "tape"
        elif self.is_longitudinal:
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
    def rows_are_spells(self) -> bool:
        """Whether a subject's rows look like separate follow-ups, as of two eyes, and not like one history.

        It takes two of three signs: all subjects have as many rows, their times follow no schedule, and a status of
        two values is already mixed on their first rows.
        """
        time, status, rows = self.column("time"), self.column("status"), np.bincount(self.subject)
        if self.layout != "tape" or time is None or "time" in self.given:
            return False
        gaps = self._differences(time.values, self.order)
        is_irregular = (np.abs(gaps - np.nanmedian(gaps)) < 0.25 * np.nanmedian(gaps)).mean() < 0.7
        is_mixed = False
        if status and len(status.unique) == 2:
            first = status.values[self.order][starts_group(self.subject[self.order])]
            is_mixed = min((first == level).mean() for level in status.unique) > 0.15
        return sum(map(bool, (mostly(rows == np.median(rows)), is_irregular, is_mixed))) >= 2

    @cached_property
    def follow_up(self) -> FollowUp:
        """It takes no account of the roles given, so that naming one changes no other."""
        columns = [each for each in self.profiles.values() if each is not self.column("subject")]
        order = self.order
        statuses = {each.name: self._status_score(each, order)[0] for each in columns if _could_be_status(each)}
        return FollowUp.of(columns, statuses, self.cause_times)

    def is_constant(self, profile: ColumnProfile) -> bool:
        """Whether the column varies within at most 1% of the subjects that have several rows."""
        low, high = self._by_subject(np.fmin, profile.values), self._by_subject(np.fmax, profile.values)
        return bool((low < high).sum() <= (1 - NEARLY_ALL) * (np.bincount(self.subject) > 1).sum() / 5)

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
        taken = {*self.cause_times, *(choice.value for choice in self.chosen.values())}
        return [each for each in self.profiles.values() if each.name not in taken and each.kind in kinds]

    def _time_candidates(self, like: ColumnProfile | None = None) -> list[ColumnProfile]:
        free = self._unassigned(like.kind) if like else self._unassigned("number", "date")
        return [each for each in free if could_be_time(each)]

    def _infer_longitudinal(self) -> None:
        varying = [
            each for each in self._time_candidates() if each.filled.mean() >= NEARLY_ALL and not self.is_constant(each)
        ]
        times = _ranked([each for each in varying if not numbers_rows(each)], self._time_score)
        time, stop = self.column("time"), self.column("end_time")
        starts = [time] if time else times[:_MAX_PAIRED]
        stops = [stop] if stop else times[:_MAX_PAIRED]
        pairs = [(a, b) for a in starts for b in stops if a is not b and self._are_start_stop(a, b)]
        pairs.sort(key=lambda pair: not pair[0].name_has(START_WORDS))
        if pairs:
            self._choose("time", [pairs[0][0]], "each row starts where the one before it stopped")
        self._choose("time", times, "it differs on each of a subject's rows, and reads best as a clock")
        if (time := self.column("time")) is None:
            return
        if self.needs_status:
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
        if self.needs_status:
            self._choose_pair()
        if (stop := self.column("end_time") or next(map(self.profiles.get, self.cause_times), None)) is None:
            self.layout = "wide" if wide_groups(self.profiles) else "unknown"
            return
        self.layout = "one_row"
        if stop.kind == "number":
            starts = [
                each
                for each in self._time_candidates(stop)
                if each.name_has(START_WORDS) and mostly((each.values <= stop.values)[stop.filled])
            ]
            self._choose("time", starts, "it is named as a start, and comes before the end")
        else:
            self._choose_origin(self.column("time") or stop, required="time" not in self.chosen)

    def _choose_pair(self) -> None:
        """The status and the end time are chosen together, since a table may have several outcomes."""
        status, end = self.column("status"), self.column("end_time")
        # One of a run of numbered columns is taken only for the sake of another that the user has named.
        wide = {name for names in wide_groups(self.profiles).values() for name in names}
        barred = {self.given.get("time"), self.given.get("origin"), *(() if status or end else wide)}
        pairs = [each for each in self.follow_up.pairs(status, end) if not barred & {each.status.name, each.time.name}]
        if pairs:
            best = pairs[0]
            if end is None:
                self.rivals = self.follow_up.rivals(pairs, status_is_sure=status is not None)
            reason = self._status_score(best.status, self.order)[1] or f"it goes with {best.time.name!r}"
            self._choose("status", list({each.status.name: each.status for each in pairs}.values()), reason)
            self._choose("end_time", [each.time for each in pairs if each.status is best.status], best.reason)
        self._choose_status(exclude=None)
        times = [each for each in self._time_candidates() if each.name in self.follow_up.time_score.keys() - wide]
        ends = _ranked(times, lambda each: self.follow_up.time_score[each.name] * mostly(each.filled))
        self._choose("end_time", ends, "its name says that it is when follow-up ends")

    def _choose_status(self, exclude: ColumnProfile | None) -> None:
        few = [each for each in self._unassigned("text", "number") if each is not exclude and _could_be_status(each)]
        order = self.order
        scores = {each.name: self._status_score(each, order) for each in few}
        best = _ranked(few, lambda each: scores[each.name][0])
        self._choose("status", best, scores[best[0].name][1] if best else "")

    def _choose_origin(self, time: ColumnProfile, *, required: bool = False) -> None:
        first = self._by_subject(np.fmin, time.values)

        def origin_score(each: ColumnProfile) -> float:
            own = self._by_subject(np.fmin, each.values)
            if (
                each.name_has(OTHER_DATE_WORDS)
                or not self.is_constant(each)
                or not mostly(~np.isnan(own))
                or not mostly((own <= first)[~np.isnan(own + first)])
            ):
                return 0
            if each.kind == "number":
                return float(
                    each.name_has(ORIGIN_WORDS) and each.name_has(f"{TIME_WORDS} vintage origin opened") and own.any()
                )
            return 2 * each.name_has(ORIGIN_WORDS) + (required or bool((own == first).mean() > 0.5))

        self._choose(
            "origin", _ranked(self._time_candidates(time), origin_score), "it is constant, and no row comes before it"
        )

    def _differences(self, values: Floats, order: Ints) -> Floats:
        """The changes from each row to the next row of the same subject."""
        return np.asarray(np.diff(values[order])[np.diff(self.subject[order]) == 0])

    def _time_score(self, each: ColumnProfile) -> float:
        gaps = self._differences(each.values, np.lexsort((each.values, self.subject)))
        slack = 0.3 if each.name_has(TIME_WORDS) else 0
        if (gaps > 0).mean() < 0.7 - slack:
            return 0
        rises = mostly(self._differences(each.values, self._grouped[0]) >= 0)
        is_counter = each.name_has("enum seq n no number") or (
            each.is_integer and mostly(gaps == 1) and each.unique[0] == 1
        )
        named = (
            2 * each.name_has(f"{TIME_WORDS} {START_WORDS} {STOP_WORDS}")
            + each.name_has("age")
            - 2 * each.name_has(OTHER_DATE_WORDS)
        )
        is_dated = each.kind == "date" or self.is_calendar(each)
        return 3 * is_dated + named + rises + mostly(gaps == np.median(gaps)) / 2 - is_counter / 1.5

    def is_calendar(self, time: ColumnProfile) -> bool:
        """Whether subjects start at different numbers and many stop at the last, while their ages keep step."""
        if time.kind != "number" or time.name_has(_AGE_WORDS):
            return False
        first, last = self._by_subject(np.fmin, time.values), self._by_subject(np.fmax, time.values)
        if (first == time.unique[0]).mean() > 0.8 or (last == time.unique[-1]).mean() < 0.1:
            return False
        ages = (each for each in self.profiles.values() if each.kind == "number" and each.name_has(_AGE_WORDS))
        origins = (time.values - each.values for each in ages)
        return any(mostly(self._differences(each, self._grouped[0]) == 0) and np.ptp(each) > 0 for each in origins)

    def _are_start_stop(self, start: ColumnProfile, stop: ColumnProfile) -> bool:
        order = np.lexsort((start.values, self.subject))
        named = start.name_has(START_WORDS) or stop.name_has(STOP_WORDS)
        lengths = stop.values - start.values
        if start.kind != stop.kind or not mostly(lengths >= 0) or not (lengths > 0).mean() > 0.5:
            return False
        gaps = (start.values[order][1:] - stop.values[order][:-1])[np.diff(self.subject[order]) == 0]
        # A row of whole days may start the day after the last one stopped.
        allowed_gap = 1 if start.is_integer and stop.is_integer else 0
        follows = bool(((gaps > -1e-9) & (gaps < 1e-9 + allowed_gap)).mean() >= 0.8)
        if named:
            return mostly(gaps >= -1e-9) and (stop.name_has(STOP_WORDS) or follows)
        # A next due date also equals the next row's time, but is always the same distance ahead.
        varied = np.ptp(np.nanquantile(lengths, [0.1, 0.9])) > 0.2 * np.nanmedian(lengths)
        rises = mostly(self._differences(start.values, self._grouped[0]) >= 0)
        return bool(varied and follows and (rises or (start.name_has(TIME_WORDS) and stop.name_has(TIME_WORDS))))

    def _end_score(self, each: ColumnProfile) -> float:
        time = self.column("time")
        assert time
        last, end = self._by_subject(np.fmax, time.values), self._by_subject(np.fmax, each.values)
        known = ~np.isnan(last + end)
        if not mostly((end >= last)[known]) or each.name_has(OTHER_DATE_WORDS) or np.ptp(end[known]) == 0:
            return 0
        if np.ptp(last[known]) == 0:
            return float(each.name_has(END_WORDS))
        return float(np.corrcoef(last[known], end[known])[0, 1]) + 0.6 * each.name_has(END_WORDS) - 0.5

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
        final = (np.bincount(codes, last) >= NEARLY_ALL * rows) & (at_end >= max(3, 0.01 * last.sum()))
        named = each.name_has(OUTCOME_WORDS) or each.name in ("E", "observed", "delta")
        # Many columns hold 0 and 1, so only words are evidence.
        words = {code for code in self.codes if re.search(r"[^\W\d]", code)} - {"yes", "no", "y", "n", "true", "false"}
        evidence = {
            "it is named as an outcome": 3 * named + each.name_has("status"),
            "its values read as statuses": 2 * any(has_word(level, _STATUS_WORDS) for level in levels),
            "it holds the statuses that you named": 2 * (bool(words) and words <= set(map(code_key, levels))),
            "some of its values come only on last rows": 2.5
            * bool(self.is_longitudinal and final[: len(levels)].any()),
        }
        reason = ", and ".join(phrase for phrase, score in evidence.items() if score)
        penalty = 4 if each.name_has(TRAIT_WORDS) else 0
        return sum(evidence.values()) - penalty, reason


def _could_be_status(each: ColumnProfile) -> bool:
    return each.kind in ("text", "number") and 0 < len(each.unique) <= MAX_STATUSES and each.is_integer


def _ranked(profiles: Iterable[ColumnProfile], score: Callable[[ColumnProfile], float]) -> list[ColumnProfile]:
    """Those that score above 0; the best first, and then the leftmost."""
    scored = [(score(each), each) for each in profiles]
    return [each for points, each in sorted(scored, key=lambda pair: -pair[0]) if points > 0]
