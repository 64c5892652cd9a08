"""What a fit learned of its data, so that scoring can build the same terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from riskcast.numerics.arrays import Flags
from riskcast.terms.familiar import MARGIN
from riskcast.terms.kinds import AnyTerm
from riskcast.terms.term import Definition

_FEW_PERIODS = 4


@dataclass(frozen=True)
class TermPipeline:
    """Its fields are part of the stored format."""

    terms: tuple[AnyTerm, ...]
    regular: bool
    """Whether rows were regular reports, which are aligned to the grid."""
    decimal_comma: bool
    longest_follow_up: float
    """In periods from the origin."""
    longest_history: int
    """In periods from entry: how many steps had anyone at risk."""
    longest_silence: float
    """The most periods by which a landmark followed its row."""
    unused: tuple[tuple[str, str], ...] = ()
    """Each rate and term such that the rate does without the term."""
    allows_ageing: bool = False
    """Whether subjects may be a little older than any in the fit, with no warning. Older models allowed none."""
    data_end: float | None = None
    """The last time in the fit's data. Older models did not keep it."""
    is_lenient: Annotated[bool, Field(exclude=True)] = False

    @property
    def names(self) -> list[str]:
        return [name for term in self.terms for name in term.names]

    @property
    def age_margin(self) -> float:
        """In periods. A book's oldest subjects are past the longest follow-up as soon as the fit is made."""
        longest = self.longest_follow_up
        return max(MARGIN * longest, min(_FEW_PERIODS, longest / 2)) if self.allows_ageing else 0

    def definitions(self) -> dict[str, Definition]:
        return {name: term.definition() for term in self.terms for name in term.names}

    def terms_of(self, covariates: Sequence[str]) -> Flags:
        return np.array([term.covariate.label in covariates for term in self.terms for _ in term.names], dtype=bool)

    def lenient(self) -> Self:
        """For judging a fit on other data: a new level is taken as the commonest, and nothing is warned of."""
        return replace(self, terms=tuple(term.lenient() for term in self.terms), is_lenient=True)
