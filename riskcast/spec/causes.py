"""What a spec says of the ways in which a history ends. Rules are data, and nothing in them is run as code."""

from collections.abc import Iterator
from typing import Self

from pydantic import Field, StrictBool, StrictFloat, model_validator

from riskcast.spec.covariates import Code, Name
from riskcast.spec.schema import Strict


class Condition(Strict):
    """A test of one column, which holds on a row or does not. Give `codes`, `filled`, or one or both limits."""

    column: Name
    codes: tuple[Code, ...] = Field(default=(), max_length=200)
    """It holds where the cell is one of these."""
    at_least: StrictFloat | None = None
    at_most: StrictFloat | None = None
    filled: StrictBool | None = None
    """True holds where the cell is not blank, and false where it is."""

    @property
    def has_limits(self) -> bool:
        return self.at_least is not None or self.at_most is not None

    @model_validator(mode="after")
    def _check_test(self) -> Self:
        if bool(self.codes) + self.has_limits + (self.filled is not None) != 1:
            raise ValueError("give one test of the column: `codes`, `filled`, or the limits `at_least` and `at_most`")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("`at_least` is above `at_most`, so no row could meet both")
        return self


class Rule(Condition):
    """A condition that ends a history."""

    provided: tuple[Condition, ...] = Field(default=(), max_length=10)
    """Others that must all hold on the same row."""


class Cause(Strict):
    """A way in which a history ends."""

    name: Name
    codes: tuple[Code, ...] = ()
    """The statuses that mean it, in its own `status` column or else in `data.status`."""
    status: Name | None = None
    """The column of its `codes`, if it has one of its own."""
    when: tuple[Rule, ...] = Field(default=(), max_length=20)
    """Rules over any columns. It has happened on a row where one of these holds, or one of its `codes`."""
    time: Name | None = None
    """The column of when it happened. With no `codes` or `when`, a filled cell says that it did. With them, the cell
    of a subject to whom it did not happen is the time until which that is known."""

    def rules(self, status: str | None) -> Iterator[Rule]:
        """All that can show it, given the spec's `data.status`."""
        if self.codes and (column := self.status or status):
            yield Rule.model_construct(column=column, codes=self.codes)
        yield from self.when

    @model_validator(mode="after")
    def _check_evidence(self) -> Self:
        if not (self.codes or self.when or self.time):
            raise ValueError("list at least 1 status in `codes`, or give rules in `when`, or a `time` column")
        if self.status and not self.codes:
            raise ValueError("list the `codes` of its `status` that mean it")
        return self
