"""Columns that look like personal traits on which a decision may not be allowed to rest."""

from collections.abc import Mapping, Sequence

from riskcast.errors import list_some, quote
from riskcast.onboarding.findings import Finding
from riskcast.onboarding.profiles import has_word

_BY_NAME = {
    "sex": "sex gender (fe)?male wom[ae]n pregnan(t|cy)",
    "race or ethnicity": r"race racial ethnic\w* hispanic latin[oax] minority caucasian nonwhite",
    "religion": r"religio\w+ faith creed",
    "age": "age age(group|grp|band|cat) dob yob birth(date|day|year|yr)? born",
    "marital status": "marital marriage (un)?married divorced widow(ed)?",
    "nationality": r"nationality citizen\w* immigra\w+ foreigner birthplace",
    "disability": r"disab\w+ handicap\w*",
    "sexual orientation": r"sexual\w* lgbt\w*",
}
_BY_LEVELS = {
    "sex": "(fe)?males? wom[ae]n m[ae]n",
    "race or ethnicity": "black white asian hispanic latin[oa] caucasian african",
    "religion": "christian catholic protestant muslim jewish hindu buddhist sikh",
    "marital status": "married single divorced widow(ed)? separated",
}
_THINGS = (
    "loans? accounts? acct credit file trades? lines? vehicle car property building house firm business company "
    "policy months? mths mob days log"
)
_COLOURS = "red blue green silver gr[ae]y"


def protected_trait(name: str, levels: Sequence[str], values: Sequence[float]) -> str | None:
    """The trait that a column seems to hold, by its name, its `levels` or the distinct `values` of its numbers."""
    for trait, words in _BY_NAME.items():
        if has_word(name, words) and (trait != "age" or _is_persons_age(name, values)):
            return trait
    if sorted(each.strip().lower() for each in levels) in (["f", "m"], ["f", "m", "u"]):
        return "sex"
    if len(levels) > 15 or any(has_word(each, _COLOURS) for each in levels):
        return None
    for trait, words in _BY_LEVELS.items():
        if sum(has_word(each, words) for each in levels) >= 2:
            return trait
    return None


def _is_persons_age(name: str, values: Sequence[float]) -> bool:
    """A loan's age starts near 0, and a borrower's does not."""
    return not has_word(name, _THINGS) and not (values and 0 <= min(values) <= 1 and max(values) < 60)


def trait_warnings(traits: Mapping[str, str]) -> list[Finding]:
    """One warning for all these columns, if there are any."""
    listed = list_some((f"{quote(name)} ({trait})" for name, trait in traits.items()), len(traits), 10)
    detail = (
        f"The draft offers what look like protected traits: {listed}. That is usual in a clinical or research model. "
        "If the scores will decide on credit, insurance or jobs, check that you may use them."
    )
    return [Finding("protected_traits", detail, "covariates")] if traits else []
