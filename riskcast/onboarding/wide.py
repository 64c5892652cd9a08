"""Finds the measures of a wide table, and the order of its periods, from the names of its columns."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from riskcast.errors import list_some, quote
from riskcast.onboarding.answers import WideOrder
from riskcast.spec.tables import Repeated, Wide

Groups = Mapping[str, Sequence[str]]
"""Each measure's columns, by the measure's name."""

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"(?<![a-z])(?P<name>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
_NAMELESS = re.compile(r"(?i)(x|v|z|var|feature)[_. ]?\d{1,3}")
_YEAR = r"(?<!\d)(?P<year>(?:19|20)\d\d)"
# A column's period is the first of these that its name holds. Of several numbers it is the last.
_PERIODS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-_./m]?(?P<month>0[1-9]|1[0-2])(?:[-_./]?(?P<day>[0-2]\d|3[01]))?(?!\d)",
        rf"{_MONTH}[-_. ]?{_YEAR}",
        rf"{_YEAR}[-_. ]?{_MONTH}",
        _MONTH,
        r"(?P<number>\d{1,9})(?=\D*$)",
    )
]


def wide_groups(columns: Iterable[str]) -> dict[str, list[str]]:
    """Columns whose names differ only in a number, a month or a date."""
    names, groups = list(columns), defaultdict(list)
    for name in names:
        if period := _period(name):
            stem = "_".join(
                filter(None, (part.strip("_.- ") for part in (name[: period.start()], name[period.end() :])))
            )
            groups[stem or "value"].append(name)
    # x1, x2, x3 are only covariates without names.
    return {
        f"{stem}_then" if stem in names else stem: group
        for stem, group in groups.items()
        if len(set(map(_place, group))) == len(group) >= 3 and not all(map(_NAMELESS.fullmatch, group))
    }


def describe(groups: Groups) -> str:
    listed = list_some((f"{quote(names[0])} to {quote(names[-1])}" for names in groups.values()), len(groups))
    return f"The table is wide, not long: each subject has one row, with a column for each period ({listed})."


def first_column(groups: Groups) -> str:
    """The one that a `wide_order` is about."""
    return _in_order(max(groups.values(), key=len))[0]


def evident_order(groups: Groups) -> WideOrder | None:
    """Dates, years and a run of months show which way time goes. Other numbers may count back from today."""
    names = _in_order(max(groups.values(), key=len))
    places = list(map(_place, names))
    if all(isinstance(place, str) or 1900 <= place <= 2100 for place in places):
        return "oldest_first"
    steps = {(int(b) - int(a)) % 12 for a, b in pairwise(places)} if _are_months(names) else set()
    return "oldest_first" if steps == {1} else "newest_first" if steps == {11} else None


def wide_spec(groups: Groups, order: WideOrder) -> Wide:
    """The longest measure sets the periods. One as long is matched to it in order, and a shorter one by its numbers."""
    longest = _in_order(max(groups.values(), key=len))
    places, step = list(map(_place, longest)), 1 if order == "oldest_first" else -1
    measures, numbered_alike = [], not _are_months(longest)
    for name, group in groups.items():
        own = {_place(column): column for column in group}
        if own.keys() <= set(places):
            measures.append(Repeated(name=name, columns=tuple(map(own.get, places))[::step]))
        elif len(group) == len(longest):
            measures.append(Repeated(name=name, columns=tuple(_in_order(group))[::step]))
            numbered_alike = False
    times: Sequence[float | str] = range(1, len(places) + 1)
    if numbered_alike and step == 1:
        times = places
    elif numbered_alike and not isinstance(places[0], str):
        times = [int(places[0]) + int(places[-1]) - int(place) for place in places[::-1]]
    return Wide(times=tuple(times), measures=tuple(measures))


def _period(name: str) -> re.Match[str] | None:
    return next(filter(None, (pattern.search(name) for pattern in _PERIODS)), None)


def _place(name: str) -> int | str:
    """A date as text, or else a number."""
    parts = found.groupdict() if (found := _period(name)) else {}
    month = _MONTHS.index(parts["name"].lower()) + 1 if "name" in parts else int(parts.get("month", 0))
    if "year" in parts:
        return "-".join(filter(None, (parts["year"], f"{month:02}", parts.get("day"))))
    return int(parts.get("number", month))


def _are_months(names: Sequence[str]) -> bool:
    return any((found := _period(name)) and found.groupdict().keys() == {"name"} for name in names)


def _in_order(names: Sequence[str]) -> list[str]:
    """Months with no year stay in the table's order, since they may run past December."""
    return (
        list(names)
        if _are_months(names)
        else sorted(names, key=lambda name: str(_place(name)).zfill(10 * isinstance(_place(name), int)))
    )
