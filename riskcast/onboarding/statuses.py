"""The codes in the columns that tell the outcomes, with evidence that helps the user to say what each means."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskcast.errors import InputError, quote
from riskcast.io.numbers import BLANKS
from riskcast.numerics.arrays import Flags, Ints, ends_group, starts_group
from riskcast.onboarding.answers import Meaning, Outcome
from riskcast.onboarding.profiles import read_levels
from riskcast.onboarding.roles import ColumnRoles
from riskcast.spec.causes import Condition, Rule
from riskcast.spec.codes import code_key

_MAX_LISTED = 200


@dataclass(frozen=True)
class StatusCode:
    code: str
    """Empty for a blank."""
    rows: int
    subjects: int
    last_rows: int
    """How many subjects have it on their last row."""
    final: bool
    """Whether a subject that has it next to never has another afterwards."""
    evidence: str
    meaning: Meaning | None
    """As the user gave it, by its code or by a rule."""
    column: str = ""


@dataclass(frozen=True)
class Statuses:
    """What the user's answers make of the status column, and of the columns that their rules test."""

    roles: ColumnRoles
    outcomes: Sequence[Outcome]
    active: Collection[str]

    @cached_property
    def columns(self) -> list[str]:
        status = self.roles.column("status")
        tested = (test.column for _, rule in self._rules for test in (rule, *rule.provided))
        return list(dict.fromkeys((*([status.name] if status else []), *tested)))

    @cached_property
    def listed(self) -> list[StatusCode]:
        """Column by column, with the commonest first."""
        return [each for column in self.columns for each in self._list(column)]

    def rows_with(self, *meanings: Meaning) -> Flags:
        """The rows on which an outcome with one of these meanings holds."""
        found = np.zeros(len(self.roles.subject), dtype=bool)
        for meaning, rule in self._rules:
            if meaning in meanings:
                found |= np.logical_and.reduce([self._rows(test) for test in (rule, *rule.provided)])
        for each in self.outcomes:
            if each.meaning in meanings and each.time and not each.rule:
                found |= self.roles.profiles[each.time].filled
        return found

    def rows_of(self, column: str, code: str) -> Flags:
        return self._rows(Condition(column=column, codes=(code,)))

    def absent(self) -> Iterator[tuple[str, str]]:
        """Each code that the user named and no cell holds, after its column."""
        wanted = [
            ([test.column], code) for _, rule in self._rules for test in (rule, *rule.provided) for code in test.codes
        ]
        for columns, code in (*wanted, *((self.columns, code) for code in self.active)):
            held = (self._levels[column][1] if code else [""] for column in columns)
            if columns and not any(code_key(code) in map(code_key, levels) for levels in held):
                yield columns[0], code

    @cached_property
    def _rules(self) -> list[tuple[Meaning, Rule]]:
        status = self.roles.column("status")
        return [
            (each.meaning, each.rule or Rule(column=status.name if status else "", codes=(each.code or "",)))
            for each in self.outcomes
            if each.rule or (status and each.code is not None)
        ]

    @cached_property
    def _levels(self) -> dict[str, tuple[Ints, list[str]]]:
        """By column: each row's level, and the levels, of which the last is a blank."""
        found = {}
        for name in self.columns:
            if (column := self.roles.profiles[name].column) is None:
                raise InputError("unusable_column", self.roles.profiles[name].error or "")
            values, levels = read_levels(column)
            found[name] = np.nan_to_num(values, nan=len(levels)).astype(np.int64), [*levels, ""]
        return found

    def _rows(self, test: Condition) -> Flags:
        codes, levels = self._levels[test.column]
        return np.array([_holds(test, level) for level in levels])[codes]

    def _meaning(self, column: str, code: str) -> Meaning | None:
        """A value needs none of its own if a rule speaks for it, as "3 or more" does for 1 and for a blank."""
        rules = [(meaning, rule) for meaning, rule in self._rules if rule.column == column]
        if meaning := next((meaning for meaning, rule in rules if _holds(rule, code)), None):
            return meaning
        is_blank, is_status = code_key(code) in BLANKS, column in self._status_columns
        if code_key(code) in map(code_key, self.active) or (is_blank and not is_status) or not (rules or is_status):
            return "active"
        if any(rule.has_limits for _, rule in rules):
            return None if _number(code) is None else "active"
        return "active" if code and any(rule.filled is not None for _, rule in rules) else None

    @cached_property
    def _status_columns(self) -> set[str | None]:
        """Those in which even a blank must be given a meaning."""
        status = self.roles.column("status")
        return {status.name if status else None, *(each.status for each in self.outcomes)}

    def _list(self, column: str) -> Iterator[StatusCode]:
        roles, order = self.roles, self.roles.order
        codes, levels = self._levels[column]
        counts = np.bincount(codes)
        shown = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist()
        if len(shown) > _MAX_LISTED:
            shown = [at for at in shown if self._meaning(column, levels[at]) is None]
        if len(shown) > _MAX_LISTED:
            detail = f"Column {quote(column)} has {len(levels) - 1:,} values, too many for a status. Name another."
            raise InputError("too_large", detail)
        codes, subject = codes[order], roles.subject[order]
        first, last = starts_group(subject), ends_group(subject)
        changes = ~last & (np.roll(codes, -1) != codes)
        for at in shown:
            has_code = codes == at
            subjects = len(np.unique(subject[has_code]))
            moved_on = len(np.unique(subject[has_code & changes]))
            ends, starts = int((has_code & last).sum()), int((has_code & first).sum())
            if not roles.is_longitudinal:
                evidence = f"{subjects / last.sum():.0%} of subjects"
            elif not changes.any():
                evidence = f"on every row of {subjects / last.sum():.0%} of subjects"
            elif ends == counts[at]:
                evidence = "always a subject's last row"
            elif moved_on == 0:
                evidence = "never followed by another status"
            else:
                evidence = f"followed by another status for {moved_on:,} of its subjects; the first row of {starts:,}"
            is_final, meaning = moved_on <= 0.02 * subjects, self._meaning(column, levels[at])
            yield StatusCode(levels[at], int(counts[at]), subjects, ends, is_final, evidence, meaning, column)


def _number(code: str) -> float | None:
    with suppress(ValueError):
        return float(code)
    return None


def _holds(test: Condition, code: str) -> bool:
    if test.codes:
        return code_key(code) in map(code_key, test.codes)
    if test.filled is not None:
        return (code_key(code) in BLANKS) != test.filled
    low = -np.inf if test.at_least is None else test.at_least
    high = np.inf if test.at_most is None else test.at_most
    return (number := _number(code)) is not None and low <= number <= high
