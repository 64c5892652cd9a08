"""What each row says of the outcome: the causes' codes and rules, tried on its cells."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from riskcast.errors import InputError, list_some, quote
from riskcast.io.column import Column
from riskcast.io.numbers import BLANKS, read_numbers
from riskcast.io.table import Table
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec import Spec
from riskcast.spec.causes import Condition, Rule
from riskcast.spec.codes import CodeBook, code_key, code_text

# A cause is its place in `Spec.causes`; these stand for the rest.
ACTIVE = -1
UNLISTED = -2
BLANK = -3


@dataclass
class _TestedColumn:
    """A column that the causes test. Its codes are a closed list, so that a new one cannot pass for "still active"."""

    column: Column
    rules: list[Rule]
    """Those that test it first, and not only as a proviso."""
    is_status: bool
    """Whether it is named as a status column, in which even a blank must be listed."""
    active: set[str]

    def __post_init__(self) -> None:
        self.cells, self.index = self.column.distinct()
        self.keys = [code_key(cell) for cell in self.cells]
        self.listed = {code_key(code) for rule in self.rules for code in rule.codes}
        book = CodeBook({key: key for key in self.listed | self.active})
        # Each cell's own key, and that of any listed code of which it is another spelling.
        self.spellings = [(key, book.get(key, key)) for key in self.keys]

    def among(self, keys: Collection[str]) -> Flags:
        return np.array([own in keys or listed in keys for own, listed in self.spellings], dtype=bool)[self.index]

    def meets(self, test: Condition) -> Flags:
        if test.codes:
            return self.among(set(map(code_key, test.codes)))
        if test.filled is not None:
            return ~self.among(BLANKS) if test.filled else self.among(BLANKS)
        low, high = (
            -np.inf if test.at_least is None else test.at_least,
            np.inf if test.at_most is None else test.at_most,
        )
        numbers = self.numbers()
        return (numbers >= low) & (numbers <= high)

    def numbers(self) -> Floats:
        """A listed code means what its list says, and is not also a number. One status column's active 0 must not
        hide another column's balance of 0, though."""
        active = self.active if self.is_status else {key for key in self.active if any(map(str.isalpha, key))}
        is_code, cells = self.among(self.listed | active), self.column.cells
        if isinstance(cells, list):
            cells = [None if code else cell for cell, code in zip(cells, is_code, strict=True)]
        else:
            cells = cells.set(pl.Series(is_code), None)
        hint = "if they are statuses, add them to `data.active_codes` or to the `codes` of a rule"
        return read_numbers(replace(self.column, cells=cells), hint)

    def unlisted(self) -> Flags:
        """Limits and `filled` account for every value."""
        if any(not rule.codes for rule in self.rules) or not (self.rules or self.is_status):
            return np.zeros(len(self.index), dtype=bool)
        return ~self.among(self.listed | self.active | ({""} if self.is_status else set(BLANKS)))

    def blank(self) -> Flags:
        return self.among({""} - self.listed - self.active)


@dataclass
class Statuses:
    """Of some rows of a table. Unless `required`, a column that the table lacks shows nothing."""

    spec: Spec
    table: Table
    source: Ints
    required: bool = True
    _columns: dict[str, _TestedColumn] = field(init=False)

    def __post_init__(self) -> None:
        spec, active = self.spec, set(map(code_key, self.spec.data.active_codes))
        named = {spec.data.status, *(cause.status for cause in spec.causes)}
        self._columns = {
            name: _TestedColumn(
                self.table.column(name, self.source, required=self.required),
                [rule for rules in spec.rules for rule in rules if rule.column == name],
                name in named,
                active,
            )
            for name in spec.status_columns
            if self.required or self.table.has(name)
        }

    def shows(self, cause: int) -> Flags:
        """Where one of a cause's rules holds."""
        found = np.zeros(len(self.source), dtype=bool)
        for tests in ((rule, *rule.provided) for rule in self.spec.rules[cause]):
            if all(test.column in self._columns for test in tests):
                found |= np.logical_and.reduce([self._columns[test.column].meets(test) for test in tests])
        return found

    def by_row(self) -> Ints:
        """The first cause that each row shows, of those with no `time` of their own."""
        status, columns = np.full(len(self.source), ACTIVE), self._columns.values()
        # A blank status says nothing. Nor, of the coming period, do rules whose cells are all blank.
        for each in (each for each in columns if each.is_status):
            status[each.blank()] = BLANK
        if self.spec.data.status_lead:
            status[np.logical_and.reduce([each.blank() for each in columns], initial=True)] = BLANK
        for at, cause in reversed(list(enumerate(self.spec.causes))):
            if cause.time is None:
                status[self.shows(at)] = at
        for each in columns:
            status[each.unlisted()] = UNLISTED
        return status

    def refusals(self, rows: Flags) -> Iterable[tuple[str, InputError]]:
        """For each column with a value on these rows that the spec does not list."""
        for name, each in self._columns.items():
            if (unknown := rows & (each.unlisted() | (each.blank() & each.is_status))).any():
                codes = [quote(code_text(each.cells[at])) for at in np.unique(each.index[unknown])]
                listed = list_some(codes, len(codes), 10)
                repair = f"Add {listed} to `data.active_codes`, the event's codes or an exit's."
                yield (
                    name,
                    each.column.refuse("unknown_status", unknown, "holds a status that the spec does not list", repair),
                )
