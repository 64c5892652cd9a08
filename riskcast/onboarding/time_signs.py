"""What a column's name and values say, taken alone, of its being a time."""

import re
from collections.abc import Iterable

import numpy as np

from riskcast.numerics.arrays import Flags
from riskcast.onboarding.profiles import ColumnProfile
from riskcast.onboarding.subject_column import named_as_id

TIME_WORDS = r"t time date days? weeks? months? quarters? years? period visit report(ing)? asof cycle snapshot dt mob"
START_WORDS = r"t?start begin from entry"
STOP_WORDS = r"t?stop t?end to until exit"
_DURATION_WORDS = r"t?stop exit fu follow(up)? surv(ival)? duration tenure \w*time"
END_WORDS = f"{STOP_WORDS} {_DURATION_WORDS} last closed? closing os"
ORIGIN_WORDS = r"orig\w* open(ed|ing)? issued? fund(ed|ing) start enrol\w* entry diagnos\w* booked vintage inception"
OTHER_DATE_WORDS = "birth dob born maturity due term next"
NEARLY_ALL = 0.95


def could_be_time(each: ColumnProfile) -> bool:
    return each.kind in ("number", "date") and len(each.unique) > 0 and not named_as_id(each.name)


def numbers_rows(each: ColumnProfile) -> bool:
    rows = len(each.values)
    return (
        each.kind == "number"
        and len(each.unique) == rows
        and each.is_integer
        and bool(np.ptp(each.unique) < 1.5 * rows)
    )


def duration_score(each: ColumnProfile, times: Iterable[ColumnProfile]) -> float:
    """How much a column looks like the end of follow-up, when taken alone. It is negative if it cannot be."""
    if each.name_has(OTHER_DATE_WORDS):
        return -1
    if each.kind == "date":
        waits = [
            (each.values - it.values)[each.filled & it.filled] for it in times if it.kind == "date" and it is not each
        ]
        waits = [wait for wait in waits if mostly(wait >= 0)]
        if each.name_has(END_WORDS) and not each.name_has(ORIGIN_WORDS):
            return 3
        # A first payment or a maturity comes a set time after the origin.
        is_set = any(len(np.unique(np.rint(wait / 30.4))) <= 3 < len(wait) / 10 and wait.any() for wait in waits)
        return 1 if waits and not is_set and not each.name_has(ORIGIN_WORDS) else -1
    is_plain = bool(re.fullmatch(r"(?i)\s*(t|time|hours?|days?|weeks?|months?|years?)\s*", each.name))
    counts_to = each.name_has(TIME_WORDS) and each.name_has("to until on")
    is_year = each.unique[0] >= 1900 and each.unique[-1] <= 2200
    return 2 * each.name_has(_DURATION_WORDS) + (is_plain and not is_year) + 2 * counts_to


def mostly(flags: Flags) -> bool:
    return len(flags) > 0 and bool(flags.mean() >= NEARLY_ALL)
