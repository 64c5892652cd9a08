"""The class of term for each kind of covariate. A new kind is listed here, and named in `spec/covariates.py`."""

from riskcast.terms.category import CategoryTerm
from riskcast.terms.interaction import InteractionTerm
from riskcast.terms.number import NumberTerm

AnyTerm = NumberTerm | CategoryTerm | InteractionTerm
KINDS: dict[str, type[AnyTerm]] = {
    "number": NumberTerm,
    "time_since_origin": NumberTerm,
    "time_to_maturity": NumberTerm,
    "category": CategoryTerm,
    "interaction": InteractionTerm,
}
