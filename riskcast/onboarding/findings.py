"""Problems and warnings that say where they are, and refusals that say which cells they are about."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import polars as pl

from riskcast.errors import InputError, Notice
from riskcast.io.column import Column
from riskcast.numerics.arrays import Flags, Floats

_MOST_KINDS_OF_FAULT = 5


@dataclass(frozen=True)
class Finding:
    code: str
    detail: str
    field: str | None = None
    """Its place in the spec, such as `covariates[2].window`."""
    column: str | None = None

    @classmethod
    def of(cls, said: InputError | Notice, field: str | None = None, column: str | None = None) -> Self:
        return cls(said.code, said.detail, field, column)


@contextmanager
def collecting_findings(problems: list[Finding], field: str | None = None, column: str | None = None) -> Iterator[None]:
    """A refusal ends the block, and is added to `problems`."""
    try:
        yield
    except InputError as error:
        problems.append(Finding.of(error, field, column))


def distinct(findings: Iterable[Finding]) -> list[Finding]:
    """One of each kind for a column, since several stages may meet the same fault."""
    kept: dict[tuple[str, str], Finding] = {}
    details = set()
    for finding in findings:
        if (finding.field, finding.detail) not in details:
            kept.setdefault((finding.code, finding.column or f"{finding.field} {finding.detail}"), finding)
        details |= {(finding.field, finding.detail), (None, finding.detail)}
    return list(kept.values())


@dataclass(frozen=True)
class Watched(Column):
    """A column that tells which of its cells are refused."""

    on_refusal: Callable[[Flags], object] = len

    @classmethod
    def of(cls, column: Column, on_refusal: Callable[[Flags], object]) -> Self:
        fields: dict[str, Any] = vars(column) | {"on_refusal": on_refusal}
        return cls(**fields)

    def refuse(self, code: str, bad: Flags, problem: str, repair: str) -> InputError:
        self.on_refusal(bad)
        return super().refuse(code, bad, problem, repair)


def read_around(column: Column, read: Callable[[Column], Floats]) -> tuple[Floats, list[InputError]]:
    """The column with its refused cells as blanks, and each refusal."""
    errors: list[InputError] = []
    refused: list[Flags] = []
    while len(errors) < _MOST_KINDS_OF_FAULT:
        try:
            return read(Watched.of(column, refused.append)), errors
        except InputError as error:
            errors.append(error)
            if not refused:
                break
            column = replace(column, cells=pl.Series(column.cells).set(pl.Series(refused.pop()), None))
    return np.full(len(column.cells), np.nan), errors
