"""Covariates as columns of numbers, with what the fit learned about each."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Literal, Self

import numpy as np

from riskcast.errors import InputError, quote
from riskcast.numerics.arrays import Flags, Floats
from riskcast.spec.covariates import Covariate
from riskcast.terms.category import CategoryTerm
from riskcast.terms.number import NumberTerm
from riskcast.terms.values import CovariateValues

Factor = NumberTerm | CategoryTerm


@dataclass(frozen=True)
class InteractionTerm:
    covariate: Covariate
    factors: tuple[Factor, Factor]
    """As they were learned, since the fit may drop their own terms."""
    kept: tuple[bool, ...] | None = None
    kind: Literal["interaction"] = "interaction"

    @property
    def names(self) -> list[str]:
        names = [":".join(pair) for pair in product(*(factor.factor_names for factor in self.factors))]
        if own := self.covariate.name:
            names = [own] if len(names) == 1 else [f"{own}[{name}]" for name in names]
        return names if self.kept is None else list(compress(names, self.kept))

    def keeping(self, keep: Flags) -> Self | None:
        return None if not keep.any() else self if keep.all() else replace(self, kept=tuple(keep.tolist()))

    def encode(self, measured: Mapping[str, CovariateValues]) -> Floats:
        """Terms by landmarks."""
        first, second = (factor.factors(measured[factor.covariate.label]) for factor in self.factors)
        terms = np.clip(first[:, None] * second, -1e100, 1e100).reshape(-1, first.shape[1])
        return terms if self.kept is None else terms[list(self.kept)]


Term = NumberTerm | CategoryTerm | InteractionTerm


def learn_term(covariate: Covariate, measured: CovariateValues, weights: Floats | None) -> Factor:
    """`weights` is by landmark."""
    known = ~np.isnan(measured.values)
    if not known.any():
        repair = "Shorten its `lag`" if covariate.lag else "Fill it in"
        if measured.overdue is not None:
            repair = "Check that its table's times are on the data's own clock and start before the data end"
        detail = f"Covariate {quote(covariate.label)} is blank at every landmark. {repair}, or remove it."
        raise InputError("blank_column", detail)
    values, weights = measured.values[known], None if weights is None else weights[known]
    if covariate.kind == "category":
        return CategoryTerm.learn(covariate, values, measured.spellings, weights)
    return NumberTerm.learn(covariate, values, weights)
