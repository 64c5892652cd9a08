"""A category's terms: one for each level but the reference, and a flag for where it is missing."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Literal, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import InputError, Notice, list_some, quote
from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.codes import CodeBook, code_key, key_among, means_blank, rough_key
from riskcast.spec.covariates import Covariate
from riskcast.terms.term import Grid, MainEffect, Values
from riskcast.terms.values import CovariateValues

MOST_LEVELS = 200
MOST_POOLED_LEVELS = 50_000
OTHER = "other"
Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class CategoryTerm(MainEffect):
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
    def of_known(
        cls, covariate: Covariate, known: Floats, weights: Floats | None, spellings: tuple[str, ...] = ()
    ) -> Self:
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
        named = CodeBook({level: level for level in levels})
        reference = commonest if covariate.reference is None else named.get(covariate.reference, "")
        if not reference:
            where = "in the data, or is pooled" if pooled else "in the data"
            detail = f"The `reference` of {quote(covariate.label)} is not {where}. {_choices(levels)}"
            raise InputError("unknown_level", detail)
        flagged = tuple(level for level in levels if level != reference)
        return cls(covariate, commonest, levels, flagged, pooled=tuple(pooled), flags_missing=covariate.missing_flag)

    @property
    def names(self) -> list[str]:
        return [*self.factor_names, f"{self.covariate.label}[missing]"] if self.flags_missing else self.factor_names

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

    def level_names(self) -> tuple[list[str], list[str]]:
        return self.factor_names, [f"{self.covariate.label}={level}" for level in self._references]

    def lenient(self) -> Self:
        return replace(self, strict=False)

    def encode(self, values: Values) -> Floats:
        factors = self.factors(values)
        return np.vstack([factors, np.isnan(values[self.covariate.label].values)]) if self.flags_missing else factors

    def factors(self, values: Values) -> Floats:
        own = values[self.covariate.label]
        places = self._places_of(own)
        may_refuse = -1 in places and self.strict and not self._takes_any
        if may_refuse and own.rows and (unseen := _by_landmark(own, np.less(places, 0))).any():
            column = own.rows.column(self.covariate.column or "")
            cells = np.isin(column.distinct()[1], own.values[unseen])
            repair = f"{_choices(self.levels)} Or refit with `pool_below`, or with `unseen` set to `warn`."
            raise column.refuse("unknown_level", cells, "holds a level that the fit never saw", repair)
        return _by_landmark(own, self._indicators.take(places, axis=1))

    def grid(self, knots: Sequence[float]) -> Grid:
        values = np.arange(len(self.levels), dtype=np.float64)
        if self.flags_missing:
            values = np.append(values, np.nan)
        named = self._book.get(self.covariate.reference or self.fill, 0)
        return Grid(values, np.full(len(values), np.nan), named, self.levels)

    def warn_of_unfamiliar(self, warnings: SubjectWarnings, own: CovariateValues) -> None:
        def detail(at: int) -> str:
            level = quote(own.spellings[int(own.values[at])])
            return f"{quote(self.covariate.label)} is {level}, new to the fit; used {quote(self.pool)}."

        if self._takes_any and -1 in (places := self._places_of(own)):
            warn(warnings, "unknown_level", _by_landmark(own, np.less(places, 0)), detail)

    def fit_notices(self, values: Values) -> Iterator[Notice]:
        yield from super().fit_notices(values)
        name = quote(self.covariate.label)
        if blanks := [each for each in (*self.levels, *self.pooled) if means_blank(each)]:
            detail = (
                f"{name} has {list_some(map(quote, blanks), len(blanks), 12)} among its levels. List any that mean "
                "that the value is missing in `missing_codes`."
            )
            yield Notice("blank_as_level", detail)
        spellings = [text for text in values[self.covariate.label].spellings if text]
        if merged := _alike(spellings, key_among(spellings)):
            yield Notice("merged_levels", f"{name} spells a level in several ways, which were taken as one: {merged}.")
        if similar := _alike((*self.levels, *self.pooled), rough_key):
            detail = f"{name} has levels that may be one, and were kept apart: {similar}. If so, spell them alike."
            yield Notice("similar_levels", detail)
        if self.pooled:
            levels = list_some(map(quote, self.pooled), len(self.pooled), 5)
            yield Notice("pooled_levels", f"{name} has {levels} pooled as {quote(self.pool)}.")

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.covariate.shape:
            yield "shrunk"
        yield f"against {', '.join(self._references)}"

    @property
    def _takes_any(self) -> bool:
        return bool(self.covariate.pool_below) or self.covariate.unseen == "warn"

    @property
    def _references(self) -> list[str]:
        return [level for level in self.levels if level not in self.flagged]

    def _places_of(self, own: CovariateValues) -> list[int]:
        """Of each spelling and then of a blank: a place in `levels`, or −1 for a level that the fit never saw."""
        texts = (*own.spellings, self.fill)
        places = [self._places.get(text.casefold(), -1) for text in texts]
        if -1 in places:
            return [self._book.get(text, -1) if at < 0 else at for text, at in zip(texts, places, strict=True)]
        return places

    @cached_property
    def _book(self) -> CodeBook[int]:
        return CodeBook(self._places)

    @cached_property
    def _indicators(self) -> Floats:
        """Flagged levels by all levels, and last the pool again, for an unseen one."""
        flagged, every = ([*map(self.levels.index, names)] for names in (self.flagged, (*self.levels, self.pool)))
        return np.equal.outer(flagged, every).astype(np.float64)

    @cached_property
    def _places(self) -> dict[str, int]:
        places = {level.casefold(): at for at, level in enumerate(self.levels)}
        places = dict.fromkeys(map(str.casefold, self.pooled), self.levels.index(self.pool)) | places
        # A stored model may spell a level as cells were once read, such as with a full stop.
        return {code_key(level): at for level, at in places.items()} | places


def _by_landmark(own: CovariateValues, by_spelling: NDArray[Scalar]) -> NDArray[Scalar]:
    """The last axis of `by_spelling` ends with what a blank gets."""
    places = np.fmin(own.values, len(own.spellings)) if own.has_blanks else own.values
    return by_spelling.take(places.astype(np.int64), axis=-1)


def _sizes(known: Floats, spellings: tuple[str, ...], weights: Floats | None) -> dict[str, float]:
    """The spellings of one level are named by the commonest."""
    uses: Counter[str] = Counter()
    for spelling, count in zip(spellings, np.bincount(known.astype(np.int64), weights).tolist(), strict=False):
        uses[spelling] += count
    name: dict[str, str] = {}
    key = key_among(+uses)
    size: Counter[str] = Counter()
    for spelling, count in sorted((+uses).items(), key=lambda item: (-item[1], item[0])):
        size[name.setdefault(key(spelling), spelling)] += count
    return dict(size)


def _alike(texts: Sequence[str], key: Callable[[str], str]) -> str:
    """In words, the groups that share a key and differ in more than case."""
    groups: dict[str, dict[str, str]] = {}
    for text in sorted(texts):
        groups.setdefault(key(text), {}).setdefault(text.casefold(), text)
    found = [" and ".join(map(quote, list(own.values())[:5])) for own in groups.values() if len(own) > 1]
    return list_some(found, len(found), 5) if found else ""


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
