"""The products of two earlier covariates' columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Literal, Self, cast

import numpy as np

from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.covariates import Covariate
from riskcast.terms.category import CategoryTerm
from riskcast.terms.number import NumberTerm
from riskcast.terms.term import MainEffect, Term, Values

Factor = NumberTerm | CategoryTerm


@dataclass(frozen=True)
class InteractionTerm(Term):
    factors: tuple[Factor, Factor]
    """As they were learned, since the fit may drop their own columns."""
    kept: tuple[bool, ...] | None = None
    kind: Literal["interaction"] = "interaction"

    @classmethod
    def learn(cls, covariate: Covariate, values: Values, earlier: Mapping[str, Term], weights: Floats | None) -> Self:
        first, second = (cast(Factor, earlier[label]) for label in covariate.of or ())
        return cls(covariate, (first, second))

    @property
    def names(self) -> list[str]:
        names = [":".join(pair) for pair in product(*(factor.factor_names for factor in self.factors))]
        if own := self.covariate.name:
            names = [own] if len(names) == 1 else [f"{own}[{name}]" for name in names]
        return names if self.kept is None else list(compress(names, self.kept))

    @property
    def sources(self) -> Sequence[MainEffect]:
        return self.factors

    def encode(self, values: Values) -> Floats:
        first, second = (factor.factors(values) for factor in self.factors)
        columns = (first[:, None] * second).clip(-1e100, 1e100).reshape(-1, first.shape[1])
        return columns if self.kept is None else columns[np.array(self.kept)]

    def keeping(self, keep: Flags) -> Self | None:
        if not keep.any():
            return None
        return self if keep.all() else replace(self, kept=tuple(keep.tolist()))

    def lenient(self) -> Self:
        return replace(self, factors=(self.factors[0].lenient(), self.factors[1].lenient()))

    def notes(self) -> Iterator[str]:
        yield "numbers centred"
