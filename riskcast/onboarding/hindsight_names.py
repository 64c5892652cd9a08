"""What a column's name hints about when its value was known. A hint counts for little unless the values agree."""

from typing import Literal

from riskcast.onboarding.profiles import has_word

_OUTCOMES = (
    "outcome events? default(ed)? death dead died deceased cens(or(ed|ing)?|rec)? fail(ed|ure)? churn(ed)? "
    "recur(rence|red)? relapsed? recover(y|ies) charged? chargeoff chg(off)? writeoff prepaid "
    "follow(up)? (fu|surv|rec|life|event)time surv(ival)?"
)
_QUALIFIERS = "is has had ever final net gross off up flag ind(icator)? status amo?u?n?t time days months years"
_LATE = "final last latest ever closed? closing exit future next"
_EARLIER = "prior previous prev past history hx family baseline since"
_SPANS = r"\d+ years? months? quarters? weeks?"
_TOTALS, _RECEIPTS = "tot(al)? cum(ulative)? late", "rec received paid collected pymnts? fees?"


def hindsight_hint(name: str) -> Literal["strong", "weak"] | None:
    """Strong for an outcome or a total of receipts, such as `is_dead` or `late_fees`; weak for `last_score`."""
    if has_word(name, _EARLIER) or (has_word(name, "last") and has_word(name, _SPANS)):
        return None
    is_outcome = has_word(name, _OUTCOMES)
    has_other_words = has_word(name, f"(?!(?:{'|'.join(f'{_OUTCOMES} {_QUALIFIERS}'.split())})$).+")
    if (is_outcome and not has_other_words) or (has_word(name, _TOTALS) and has_word(name, _RECEIPTS)):
        return "strong"
    return "weak" if is_outcome or has_word(name, _LATE) else None
