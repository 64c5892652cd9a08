"""A category's terms: one for each level but the reference, and a flag for where it is missing."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Literal, Self

import numpy as np

from riskcast.errors import InputError, list_some, quote
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec.codes import code_key
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import CovariateValues

MOST_LEVELS = 200
MOST_POOLED_LEVELS = 50_000
OTHER = "other"


@dataclass(frozen=True)
class CategoryTerm:
    covariate: Covariate
    fill: str
    levels: tuple[str, ...]
    flagged: tuple[str, ...]
    """The levels that have a 0/1 term of their own."""
    kind: Literal["category"] = "category"
    strict: bool = True
    pooled: tuple[str, ...] = ()
    """The levels that are counted as `pool`."""
    flags_missing: bool = False

    @classmethod
    def learn(cls, covariate: Covariate, known: Floats, spellings: tuple[str, ...], weights: Floats | None) -> Self:
        size = _sizes(known, spellings, weights)
        _check_count(covariate, len(size), MOST_POOLED_LEVELS if covariate.pool_below else MOST_LEVELS)
        pooled: list[str] = []
        if covariate.pool_below:
            least = covariate.pool_below * sum(size.values())
            pooled = sorted(level for level in size if size[level] < least or level.casefold() == OTHER)
            rest = sum(size.pop(level) for level in pooled)
            # An effect that rests on a few subjects must not be handed to every level that is yet to come.
            pool = OTHER if rest >= least or not size else _commonest(size)
            size[pool] = size.get(pool, 0) + rest
            _check_count(covariate, len(size), MOST_LEVELS)
        levels = tuple(sorted(size))
        commonest = _commonest(size)
        named = {level.casefold(): level for level in levels}
        reference = commonest if covariate.reference is None else named.get(covariate.reference.casefold())
        if reference is None:
            where = "in the data, or is pooled" if pooled else "in the data"
            detail = f"The `reference` of {quote(covariate.label)} is not {where}. {_choices(levels)}"
            raise InputError("unknown_level", detail)
        flagged = tuple(level for level in levels if level != reference)
        return cls(covariate, commonest, levels, flagged, pooled=tuple(pooled), flags_missing=covariate.missing_flag)

    @property
    def names(self) -> list[str]:
        return self.factor_names + [f"{self.covariate.label}[missing]"] * self.flags_missing

    @property
    def factor_names(self) -> list[str]:
        return [f"{self.covariate.label}={level}" for level in self.flagged]

    @property
    def pool(self) -> str:
        """The level that rare and unseen ones join."""
        return OTHER if self.covariate.pool_below and OTHER in self.levels else self.fill

    @property
    def fill_shown(self) -> str:
        return f"the fit's commonest level, {quote(self.fill)}"

    def keeping(self, keep: Flags) -> Self:
        """Kept even with no term left, so that an unseen level is still caught."""
        flagged = tuple(compress(self.flagged, keep))
        return replace(self, flagged=flagged, flags_missing=self.flags_missing and bool(keep[-1]))

    def encode(self, measured: CovariateValues) -> Floats:
        """Terms by landmarks."""
        factors = self.factors(measured)
        return np.vstack([factors, np.isnan(measured.values)]) if self.flags_missing else factors

    def factors(self, measured: CovariateValues) -> Floats:
        level = self._levels(measured)
        if (unseen := level < 0).any():
            if self.strict and not self.covariate.pool_below and (column := measured.column):
                cells = np.isin(column.distinct()[1], measured.values[unseen])
                repair = f"{_choices(self.levels)} Or refit with `pool_below`."
                raise column.refuse("unknown_level", cells, "holds a level that the fit never saw", repair)
            level[unseen] = self.levels.index(self.pool)
        flagged = np.array([self.levels.index(name) for name in self.flagged], dtype=np.int64)
        return np.asarray(flagged[:, None] == level, dtype=np.float64)

    def knows(self, key: str) -> bool:
        return key in self._places

    def unseen(self, measured: CovariateValues) -> Flags:
        return self._levels(measured) < 0

    def _levels(self, measured: CovariateValues) -> Ints:
        place = np.array(
            [*(self._places.get(text.casefold(), -1) for text in measured.spellings), self.levels.index(self.fill)]
        )
        return np.asarray(place[np.where(np.isnan(measured.values), -1, measured.values).astype(np.int64)])

    @cached_property
    def _places(self) -> dict[str, int]:
        places = {level.casefold(): at for at, level in enumerate(self.levels)}
        places = dict.fromkeys(map(str.casefold, self.pooled), self.levels.index(self.pool)) | places
        # A stored model may spell a level as cells were once read, such as with a full stop.
        return {code_key(level): at for level, at in places.items()} | places


def _sizes(known: Floats, spellings: tuple[str, ...], weights: Floats | None) -> dict[str, float]:
    """Spellings that differ only in case are one level, named by the commonest."""
    uses: Counter[str] = Counter()
    for spelling, count in zip(spellings, np.bincount(known.astype(np.int64), weights).tolist(), strict=False):
        uses[spelling] += count
    name: dict[str, str] = {}
    size: Counter[str] = Counter()
    for spelling, count in sorted((+uses).items(), key=lambda item: (-item[1], item[0])):
        size[name.setdefault(spelling.casefold(), spelling)] += count
    return dict(size)


def _commonest(size: dict[str, float]) -> str:
    return max(sorted(size), key=size.__getitem__)


def _check_count(covariate: Covariate, levels: int, most: int) -> None:
    if levels > most:
        detail = (
            f"Covariate {quote(covariate.label)} has {levels:,} levels; the limit is {most:,}. "
            "Group its levels, pool more of them with `pool_below`, or use it as a number."
        )
        raise InputError("too_large", detail)


def _choices(levels: tuple[str, ...]) -> str:
    return f"Use one of {list_some(map(quote, levels), len(levels), 12)}."
