"""What every kind of term does: it learns from the data of a fit, applies itself to any data, and describes itself."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.data.subject_warnings import SubjectWarnings, warn
from riskcast.errors import InputError, Notice, counted, quote
from riskcast.numerics.arrays import Flags, Floats, Ints
from riskcast.spec.covariates import Covariate
from riskcast.terms.values import CovariateValues

Values = Mapping[str, CovariateValues]
"""By the covariates' labels."""


@dataclass(frozen=True)
class Definition:
    """Two coefficients can be compared if their terms' definitions are equal."""

    covariate: Covariate
    notes: tuple[str, ...]
    """What the term's name does not say."""

    def __str__(self) -> str:
        return "; ".join(self.notes)


@dataclass(frozen=True)
class Grid:
    """Some values of a covariate."""

    values: Floats
    """As `CovariateValues` holds them: transformed, or places in `levels`. NaN is a missing value."""
    shown: Floats
    """In the data's units; NaN for a category."""
    reference: int
    """The place of the value that the others are compared with."""
    levels: tuple[str, ...] = ()

    def at(self, places: Ints) -> CovariateValues:
        found = CovariateValues.of(self.values[places], np.zeros(len(places), dtype=bool))
        found.spellings = self.levels
        return found


@dataclass(frozen=True)
class Term(ABC):
    """A covariate as one or more columns of the design. A subclass's fields are part of the stored format."""

    covariate: Covariate

    @classmethod
    @abstractmethod
    def learn(cls, covariate: Covariate, values: Values, earlier: Mapping[str, "Term"], weights: Floats | None) -> Self:
        """`earlier` are the terms before it, by label, and `weights` is by landmark."""

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of its columns."""

    @property
    @abstractmethod
    def sources(self) -> Sequence["MainEffect"]:
        """The terms whose covariates' values `encode` needs."""

    @abstractmethod
    def encode(self, values: Values) -> Floats:
        """Its columns by landmarks."""

    @abstractmethod
    def keeping(self, keep: Flags) -> Self | None:
        """With only these of its columns; None if nothing is left of it."""

    @abstractmethod
    def notes(self) -> Iterator[str]:
        """How it is defined, where its name does not say."""

    def fit_notices(self, values: Values) -> Iterator[Notice]:
        """What the user should know of how it was learned."""
        return iter(())

    def lenient(self) -> Self:
        """Taking any value, for judging a fit on other data."""
        return self

    def plain_names(self) -> list[str]:
        """The columns that are a number as it was given, and so can have outliers."""
        return []

    def level_names(self) -> tuple[list[str], list[str]]:
        """Of the levels that its first columns flag, and of those that they are compared with."""
        return [], []

    def definition(self) -> Definition:
        plain = self.covariate.model_copy(
            update={"causes": None, "name": None, "reference": None, "reason": None, "unseen": "refuse"}
        )
        return Definition(plain, tuple(self.notes()))


@dataclass(frozen=True)
class MainEffect(Term):
    """A term that is made of its own covariate's values. An interaction multiplies two of these."""

    @classmethod
    def learn(cls, covariate: Covariate, values: Values, earlier: Mapping[str, Term], weights: Floats | None) -> Self:
        own = values[covariate.label]
        known = ~np.isnan(own.values)
        if not known.any():
            repair = "Shorten its `lag`" if covariate.lag else "Fill it in"
            if own.overdue is not None:
                repair = "Check that its table's times are on the data's own clock and start before the data end"
            detail = f"Covariate {quote(covariate.label)} is blank at every landmark. {repair}, or remove it."
            raise InputError("blank_column", detail)
        return cls.of_known(covariate, own.values[known], None if weights is None else weights[known], own.spellings)

    @classmethod
    @abstractmethod
    def of_known(
        cls, covariate: Covariate, known: Floats, weights: Floats | None, spellings: tuple[str, ...] = ()
    ) -> Self:
        """From the values that are not blank."""

    @property
    @abstractmethod
    def fill_shown(self) -> str:
        """What stands in for a missing value, in words."""

    @property
    @abstractmethod
    def factor_names(self) -> list[str]: ...

    @abstractmethod
    def factors(self, values: Values) -> Floats:
        """The columns that an interaction multiplies."""

    @abstractmethod
    def grid(self, knots: Sequence[float]) -> "Grid":
        """The values at which to show its effect. `knots` are those of any curve that the fit gave it."""

    @abstractmethod
    def warn_of_unfamiliar(self, warnings: SubjectWarnings, own: CovariateValues) -> None:
        """Of values unlike those of the fit."""

    @property
    def sources(self) -> Sequence["MainEffect"]:
        return (self,)

    def batch_notices(self, values: Floats) -> Iterator[Notice]:
        """Of what only the subjects' values together can show."""
        return iter(())

    def warn(self, warnings: SubjectWarnings, own: CovariateValues) -> None:
        """Of each subject whose value at the landmark is not simply one like the fit's."""
        if own.has_blanks:
            name = quote(self.covariate.label)
            if self.covariate.process != "constant":
                warn(warnings, "carried_forward", own.carried, f"{name} is blank; used its last known value.")
            warn(warnings, "filled", own.missing, f"{name} has no value; used {self.fill_shown}.")
        if own.overdue is not None:
            name = quote(self.covariate.label)
            detail = f"The series of {name} has no recent value at the landmark; used its last one. Add the rest."
            warn(warnings, "stale_series", own.overdue, detail)
        self.warn_of_unfamiliar(warnings, own)

    def fit_notices(self, values: Values) -> Iterator[Notice]:
        overdue = values[self.covariate.label].overdue
        if overdue is not None and (late := int(overdue.sum())):
            name = quote(self.covariate.label)
            detail = f"The series of {name} has no recent value at {counted(late, 'landmark')}; used its last one."
            yield Notice("stale_series", detail)

    def notes(self) -> Iterator[str]:
        own = self.covariate
        if own.transform:
            yield own.transform
        if own.summary:
            yield f"{own.summary} over {own.window} periods"
        if own.lag:
            yield f"lag {own.lag}"
