"""Covariates as columns of numbers, with what the fit learned about each: levels, fill value and range."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from riskcast.arrays import Flags, Floats
from riskcast.errors import InputError, a_few, quote
from riskcast.panel.grid import Grid
from riskcast.panel.measure import Measured
from riskcast.spec import Covariate

MOST_LEVELS = 200


@dataclass(frozen=True)
class NumberTerm:
    covariate: Covariate
    fill: float
    low: float
    high: float
    kind: Literal["number"] = "number"

    @classmethod
    def learn(cls, covariate: Covariate, known: Floats) -> Self:
        return cls(covariate, float(np.median(known)), float(known.min()), float(known.max()))

    @property
    def names(self) -> list[str]:
        return [self.covariate.label]

    @property
    def fill_shown(self) -> str:
        return f"the fit's median, {self.fill:.6g}"

    def without(self, names: Collection[str]) -> Self | None:
        return None if self.covariate.label in names else self

    def encode(self, measured: Measured, grid: Grid) -> Floats:
        """Terms by landmarks."""
        return np.where(np.isnan(measured.values), self.fill, measured.values)[None]

    def out_of_range(self, values: Floats) -> Flags:
        rounding = 1e-9 * (self.high - self.low)
        return (values < self.low - rounding) | (values > self.high + rounding)


@dataclass(frozen=True)
class CategoryTerm:
    covariate: Covariate
    fill: str
    levels: tuple[str, ...]
    flagged: tuple[str, ...]
    """The levels that have a 0/1 term of their own."""
    kind: Literal["category"] = "category"
    strict: bool = True

    @classmethod
    def learn(cls, covariate: Covariate, known: Floats, spellings: tuple[str, ...]) -> Self:
        uses: Counter[str] = Counter()
        for spelling, count in zip(spellings, np.bincount(known.astype(np.int64)).tolist(), strict=False):
            uses[spelling] += count
        # Spellings that differ only in case are one level, named by the commonest.
        name: dict[str, str] = {}
        size: Counter[str] = Counter()
        for spelling, count in sorted((+uses).items(), key=lambda item: (-item[1], item[0])):
            size[name.setdefault(spelling.casefold(), spelling)] += count
        if len(size) > MOST_LEVELS:
            detail = (
                f"Covariate {quote(covariate.label)} has {len(size):,} levels; the limit is {MOST_LEVELS}. "
                "Group its levels, or use it as a number."
            )
            raise InputError("too_large", detail)
        levels = tuple(sorted(size))
        commonest = max(levels, key=size.__getitem__)
        reference = commonest if covariate.reference is None else name.get(covariate.reference.casefold())
        if reference is None:
            detail = f"The `reference` of {quote(covariate.label)} is not in the data. {_choices(levels)}"
            raise InputError("unknown_level", detail)
        return cls(covariate, commonest, levels, tuple(level for level in levels if level != reference))

    @property
    def names(self) -> list[str]:
        return [f"{self.covariate.label}={level}" for level in self.flagged]

    @property
    def fill_shown(self) -> str:
        return f"the fit's commonest level, {quote(self.fill)}"

    def without(self, names: Collection[str]) -> Self:
        """Kept even with no term left, so that an unseen level is still caught."""
        pairs = zip(self.flagged, self.names, strict=True)
        flagged = tuple(level for level, name in pairs if name not in names)
        return replace(self, flagged=flagged)

    def encode(self, measured: Measured, grid: Grid) -> Floats:
        places = {level.casefold(): at for at, level in enumerate(self.levels)}
        place = np.array([places.get(text.casefold(), -1) for text in (*measured.spellings, self.fill)])
        spelling = np.nan_to_num(measured.values, nan=len(measured.spellings)).astype(np.int64)
        level = place[spelling]
        if not self.strict:
            level[level < 0] = place[-1]
        if (level < 0).any():
            column = grid.rows.column(self.covariate.column or "")
            unseen = np.isin(column.distinct()[1], spelling[level < 0])
            raise column.refuse("unknown_level", unseen, "holds a level that the fit never saw", _choices(self.levels))
        flagged = np.array([places[name.casefold()] for name in self.flagged], dtype=np.int64)
        return np.asarray(flagged[:, None] == level, dtype=np.float64)


Term = NumberTerm | CategoryTerm


def learn_term(covariate: Covariate, measured: Measured) -> Term:
    known = measured.values[~np.isnan(measured.values)]
    if len(known) == 0:
        detail = f"Covariate {quote(covariate.label)} is blank at every landmark. Fill it in, or remove it."
        raise InputError("blank_column", detail)
    if covariate.kind == "category":
        return CategoryTerm.learn(covariate, known, measured.spellings)
    return NumberTerm.learn(covariate, known)


def _choices(levels: tuple[str, ...]) -> str:
    return f"Use one of {a_few(map(quote, levels), len(levels), 12)}."
