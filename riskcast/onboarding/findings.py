"""Problems and warnings with their place in the spec, and ways to collect errors instead of stopping at one."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats

_MAX_ERRORS_PER_COLUMN = 5


@dataclass(frozen=True)
class Finding:
    code: str
    detail: str
    field: str | None = None
    """Its place in the spec, such as `covariates[2].window`."""
    column: str | None = None

    @classmethod
    def of(cls, source: InputError | Notice, field: str | None = None, column: str | None = None) -> Self:
        return cls(source.code, source.detail, field, column)

    def as_notice(self) -> Notice:
        return Notice(self.code, self.detail)


@contextmanager
def collecting_findings(problems: list[Finding], field: str | None = None, column: str | None = None) -> Iterator[None]:
    """An `InputError` ends the block, and is added to `problems` instead of being raised."""
    try:
        yield
    except InputError as error:
        problems.append(Finding.of(error, field, column))


def deduplicate(findings: Iterable[Finding]) -> list[Finding]:
    """Keeps one finding for each code and column, since several stages may meet the same error."""
    kept: dict[tuple[str, str], Finding] = {}
    reported = set()
    for finding in findings:
        if (finding.field, finding.detail) not in reported:
            kept.setdefault((finding.code, finding.column or f"{finding.field} {finding.detail}"), finding)
        reported |= {(finding.field, finding.detail), (None, finding.detail)}
    return list(kept.values())


@dataclass
class TrackedColumn(Column):
    """A column that passes the mask of its bad cells to `on_error` whenever a reader refuses them."""

    on_error: Callable[[Flags], object] = len

    @classmethod
    def of(cls, column: Column, on_error: Callable[[Flags], object]) -> Self:
        fields: dict[str, Any] = vars(column) | {"on_error": on_error}
        return cls(**fields)

    def refuse(self, code: str, bad: Flags, problem: str, repair: str) -> InputError:
        self.on_error(bad)
        return super().refuse(code, bad, problem, repair)


def read_or_blank(column: Column, read: Callable[[Column], Floats]) -> tuple[Floats, list[InputError]]:
    """Reads a column with its bad cells taken as blanks. Returns the values, and an error for each kind of bad cell."""
    errors: list[InputError] = []
    bad_cells: list[Flags] = []
    while len(errors) < _MAX_ERRORS_PER_COLUMN:
        try:
            return read(TrackedColumn.of(column, bad_cells.append)), errors
        except InputError as error:
            errors.append(error)
            if not bad_cells:
                break
            column = replace(column, cells=pl.Series(column.cells).set(pl.Series(bad_cells.pop()), None))
    return np.full(len(column.cells), np.nan), errors
