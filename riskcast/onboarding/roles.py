"""A table's layout, and which columns say when and what happened."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from riskcast.numerics.arrays import Flags, Floats, Ints, ends_group, starts_group
from riskcast.onboarding.fates import read_levels
from riskcast.onboarding.identity import named_as_id
from riskcast.onboarding.profiles import Profile, hints

Layout = Literal["tape", "visits", "start_stop", "one_row", "wide", "unknown"]

MOST_STATUSES = 30
OUTCOME = "status outcome events? default(ed)? death dead died deceased cens(or(ed|ing)?|rec)? fail(ed|ure)? churn(ed)?"
PERSONAL = r"marital employ\w* smok\w* verif\w* resid\w* occupancy home prior previous past"
"""Words that make a status a subject's trait, and no outcome."""
_STATUS_WORDS = r"current active performing default\w* paid repaid prepaid charged closed alive dead died censored"
_TIME = r"t time date days? weeks? months? quarters? years? period visit report(ing)? asof cycle snapshot dt mob"
_START = r"t?start begin from entry"
_STOP = r"t?stop t?end to until exit"
_DURATION = r"t?stop exit fu follow(up)? surv(ival)? duration tenure \w*time"
_END = f"{_STOP} {_DURATION} last closed? closing os"
_ORIGIN = r"orig\w* open(ed|ing)? issued? fund(ed|ing) start enrol\w* entry diagnos\w* booked vintage inception"
_NOT_A_TIME = "birth dob born maturity due term next"
_NEARLY_ALL = 0.95
_MOST_PAIRED = 8
_SERIAL = re.compile(r"\d+|(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?![a-z])")


@dataclass(frozen=True)
class Choice:
    field: str
    """Its place in the spec, such as `data.time`."""
    value: str | float
    reason: str
    alternatives: tuple[str, ...] = ()
    """Other columns that could serve."""


@dataclass
class Roles:
    """Worked out in the order in which each depends on the last. What the user has named stands."""

    profiles: Mapping[str, Profile]
    subject: Ints
    given: Mapping[str, str]
    chosen: dict[str, Choice]
    layout: Layout = "unknown"

    def settle(self) -> None:
        for role, name in self.given.items():
            self._choose(role, [self.profiles[name]], "you named it")
        if self.repeats:
            self._settle_histories()
        else:
            self._settle_one_row()

    def column(self, role: str) -> Profile | None:
        return self.profiles[str(self.chosen[role].value)] if role in self.chosen else None

    @cached_property
    def repeats(self) -> bool:
        return len(self.subject) > 1.05 * int(self.subject.max() + 1)

    @property
    def order(self) -> Ints:
        """The rows by subject and time."""
        time = self.column("time")
        return np.lexsort((time.values if time else np.arange(len(self.subject)), self.subject))

    @cached_property
    def series(self) -> list[list[str]]:
        """Columns whose names differ only in a number or a month, as in a wide table."""
        groups = defaultdict(list)
        for name in self.profiles:
            groups[_SERIAL.sub("#", name.lower())].append(name)
        # x1, x2, x3 are only covariates without names.
        return [
            names
            for stem, names in groups.items()
            if len(names) >= 3 and stem.strip("#_. ") not in ("x", "v", "z", "var", "feature")
        ]

    def is_constant(self, profile: Profile) -> bool:
        low, high = self._by_subject(np.fmin, profile.values), self._by_subject(np.fmax, profile.values)
        return bool((low < high).sum() <= (1 - _NEARLY_ALL) * (np.bincount(self.subject) > 1).sum() / 5)

    def _by_subject(self, function: np.ufunc, values: Floats) -> Floats:
        order, first = self._grouped
        return np.asarray(function.reduceat(values[order], first))

    @cached_property
    def _grouped(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.subject, kind="stable")
        return order, np.flatnonzero(starts_group(self.subject[order]))

    def _choose(self, role: str, best_first: list[Profile], reason: str) -> None:
        if best_first and role not in self.chosen:
            first, *others = (each.name for each in best_first[:4])
            self.chosen[role] = Choice(f"data.{role}", first, reason, tuple(others))

    def _free(self, *kinds: str) -> list[Profile]:
        taken = {choice.value for choice in self.chosen.values()}
        return [each for each in self.profiles.values() if each.name not in taken and each.kind in kinds]

    def _times(self, like: Profile | None = None) -> list[Profile]:
        free = self._free(like.kind) if like else self._free("number", "date")
        return [each for each in free if not named_as_id(each.name) and len(each.kinds) > 0]

    def _settle_histories(self) -> None:
        moving = [each for each in self._times() if each.filled.mean() >= _NEARLY_ALL and not self.is_constant(each)]
        clocks = _ranked(moving, self._as_time)
        time, stop = self.column("time"), self.column("end_time")
        starts, stops = ([named] if named else clocks[:_MOST_PAIRED] for named in (time, stop))
        spans = [(a, b) for a in starts for b in stops if a is not b and self._are_spans(a, b)]
        spans.sort(key=lambda pair: not pair[0].hints(_START))
        if spans:
            self._choose("time", [spans[0][0]], "each row starts where the one before it stopped")
        self._choose("time", clocks, "it differs on each of a subject's rows, and reads best as a clock")
        if (time := self.column("time")) is None:
            return
        self._choose_status(exclude=spans[0][1] if spans else None)
        status = self.column("status")
        if stop is None and status and self.is_constant(status):
            ends = _ranked([each for each in self._times(time) if self.is_constant(each)], self._as_end)
            self._choose("end_time", ends, "it is constant for a subject, and no row comes after it")
        if spans:
            self._choose("end_time", [spans[0][1]], "it is where the next row starts")
        stop = self.column("end_time")
        self.layout = "tape" if stop is None else "visits" if self.is_constant(stop) else "start_stop"
        self._choose_origin(time)

    def _settle_one_row(self) -> None:
        self._choose_status(exclude=None)
        serial = {name for names in self.series for name in names}
        times = [each for each in self._times() if len(each.kinds) > 2 and each.name not in serial]
        times = [each for each in times if each.kinds[0] >= 0 or each.kind == "date"]

        def as_duration(each: Profile) -> float:
            if each.kind == "date":
                begins = each.hints(f"{_ORIGIN} {_NOT_A_TIME}") or each.filled.mean() < _NEARLY_ALL
                return 0 if begins or sum(other.kind == "date" for other in times) < 2 else 1 + 2 * each.hints(_END)
            if each.hints(_NOT_A_TIME):
                return 0
            unit = re.fullmatch(r"(?i)\s*(t|days?|weeks?|months?|years?)\s*", each.name)
            return 2 * each.hints(_DURATION) + bool(unit) + 2 * (each.hints(_TIME) and each.hints("to until on"))

        self._choose("end_time", _ranked(times, as_duration), "its name says that it is when follow-up ends")
        if (stop := self.column("end_time")) is None:
            self.layout = "wide" if self.series else "unknown"
            return
        self.layout = "one_row"
        if stop.kind == "number":
            starts = [each for each in self._times(stop) if each.hints(_START) and _mostly(each.values <= stop.values)]
            self._choose("time", starts, "it is named as a start, and comes before the end")
        else:
            self._choose_origin(self.column("time") or stop, required="time" not in self.chosen)

    def _choose_status(self, exclude: Profile | None) -> None:
        few = [
            each for each in self._free("text", "number") if each is not exclude and len(each.kinds) <= MOST_STATUSES
        ]
        order = self.order
        scores = {each.name: self._as_status(each, order) for each in few if each.whole}
        best = _ranked(few, lambda each: scores.get(each.name, (0, ""))[0])
        self._choose("status", best, scores[best[0].name][1] if best else "")

    def _choose_origin(self, time: Profile, *, required: bool = False) -> None:
        first = self._by_subject(np.fmin, time.values)

        def as_origin(each: Profile) -> float:
            own = self._by_subject(np.fmin, each.values)
            if (
                each.hints(_NOT_A_TIME)
                or not self.is_constant(each)
                or np.isnan(own).any()
                or not _mostly(own <= first)
            ):
                return 0
            if each.kind == "number":
                return float(each.hints(_ORIGIN) and each.hints(f"{_TIME} vintage origin opened") and own.any())
            return 2 * each.hints(_ORIGIN) + (required or bool((own == first).mean() > 0.5))

        self._choose("origin", _ranked(self._times(time), as_origin), "it is constant, and no row comes before it")

    def _steps(self, values: Floats, order: Ints) -> Floats:
        return np.asarray(np.diff(values[order])[np.diff(self.subject[order]) == 0])

    def _as_time(self, each: Profile) -> float:
        steps = self._steps(each.values, np.lexsort((each.values, self.subject)))
        if (steps > 0).mean() < 0.7 - 0.3 * each.hints(_TIME):
            return 0
        rises = _mostly(self._steps(each.values, self._grouped[0]) >= 0)
        counts = each.hints("enum seq n no number") or (each.whole and _mostly(steps == 1) and each.kinds[0] == 1)
        named = 2 * each.hints(f"{_TIME} {_START} {_STOP}") + each.hints("age") - 2 * each.hints(_NOT_A_TIME)
        return 3 * (each.kind == "date") + named + rises + _mostly(steps == np.median(steps)) / 2 - counts / 1.5

    def _are_spans(self, start: Profile, stop: Profile) -> bool:
        order, named = np.lexsort((start.values, self.subject)), start.hints(_START) or stop.hints(_STOP)
        lengths = stop.values - start.values
        if start.kind != stop.kind or not _mostly(lengths >= 0) or not (lengths > 0).mean() > 0.5:
            return False
        gaps = (start.values[order][1:] - stop.values[order][:-1])[np.diff(self.subject[order]) == 0]
        # A row of whole days may start the day after the last one stopped.
        follows = bool(((gaps > -1e-9) & (gaps < 1e-9 + (start.whole and stop.whole))).mean() >= 0.8)
        if named:
            return _mostly(gaps >= -1e-9) and (stop.hints(_STOP) or follows)
        # Next month's due date follows on as well, but is always as far ahead.
        varied = np.ptp(np.nanquantile(lengths, [0.1, 0.9])) > 0.2 * np.nanmedian(lengths)
        rises = _mostly(self._steps(start.values, self._grouped[0]) >= 0)
        return bool(varied and follows and (rises or (start.hints(_TIME) and stop.hints(_TIME))))

    def _as_end(self, each: Profile) -> float:
        time = self.column("time")
        assert time
        last, end = self._by_subject(np.fmax, time.values), self._by_subject(np.fmax, each.values)
        known = ~np.isnan(last + end)
        if not _mostly(end >= last) or each.hints(_NOT_A_TIME) or min(np.ptp(last[known]), np.ptp(end[known])) == 0:
            return 0
        return float(np.corrcoef(last[known], end[known])[0, 1]) + 0.6 * each.hints(_END) - 0.5

    def _as_status(self, each: Profile, order: Ints) -> tuple[float, str]:
        assert each.column
        places, levels = read_levels(each.column)
        codes, last = np.nan_to_num(places, nan=len(levels)).astype(np.int64)[order], ends_group(self.subject[order])
        rows, at_end = np.bincount(codes), np.bincount(codes, last & ~starts_group(self.subject[order]))
        if (rows > 0).sum() < 2:
            return 0, ""
        final = (np.bincount(codes, last) >= _NEARLY_ALL * rows) & (at_end >= max(3, 0.01 * last.sum()))
        named = each.hints(OUTCOME) or each.name in ("E", "observed")
        signs = {
            "it is named as an outcome": 3 * named + each.hints("status"),
            "its values read as statuses": 2 * any(hints(level, _STATUS_WORDS) for level in levels),
            "some of its values come only on last rows": 2.5 * bool(self.repeats and final[: len(levels)].any()),
        }
        return sum(signs.values()) - 4 * each.hints(PERSONAL), ", and ".join(
            sign for sign, score in signs.items() if score
        )


def _mostly(flags: Flags) -> bool:
    return len(flags) > 0 and bool(flags.mean() >= _NEARLY_ALL)


def _ranked(profiles: Iterable[Profile], score: Callable[[Profile], float]) -> list[Profile]:
    """Those that score above 0; the best first, and then the leftmost."""
    scored = [(score(each), each) for each in profiles]
    return [each for points, each in sorted(scored, key=lambda pair: -pair[0]) if points > 0]
