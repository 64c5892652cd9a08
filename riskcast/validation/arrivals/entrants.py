"""Whether new subjects, who have no last row to be compared with, are like the earlier ones."""

import numpy as np

from riskcast.numerics.arrays import Floats
from riskcast.validation.arrivals.alarms import AlarmKind, AlarmThresholds
from riskcast.validation.arrivals.cells import ColumnSample
from riskcast.validation.arrivals.tallies import BASELINE, Tally

_LEAST_SUBJECTS = 10
_MOST = 0.8


def entrant_finding(
    sample: ColumnSample, at: int, limits: AlarmThresholds, *, is_steady: bool
) -> tuple[AlarmKind, str] | None:
    """Only gross differences count, since a lender may buy a pool or change whom it lends to.

    Small values count only in a column that `is_steady`: one that grows, such as an age, starts small.
    """
    new, start, most = sample.entrants[at], max(at - BASELINE, 0), max(_MOST, limits.largest_changed_share)
    if len(new) < _LEAST_SUBJECTS:
        return None
    firsts = np.concatenate(sample.entrants[start:at])
    blanks = Tally.of(lambda is_new: np.isnan(new if is_new else firsts), BASELINE)
    if blanks.is_high(1, most):
        return "blank_column", f"is blank for {blanks.share(1):.0%} of the {len(new):,} new subjects. Fill it in."
    sizes, earlier = _sizes(new), _sizes(np.concatenate([firsts, *(each.now for each in sample.steps[start:at])]))
    if sample.is_category or min(len(sizes), len(earlier)) < _LEAST_SUBJECTS:
        return None
    low, middle, high = np.quantile(earlier, [0.05, 0.5, 0.95])
    factor = float(np.median(sizes) / middle)
    is_large = factor >= limits.least_unit_factor and np.mean(sizes > high) > most
    is_small = factor <= 1 / limits.least_unit_factor and np.mean(sizes < low) > most and is_steady
    if is_large or is_small:
        compared = f"for the {len(new):,} new subjects as for the earlier ones"
        return "changed_units", f"is {times_as_large(factor)} {compared}. Check its units."
    return None


def times_as_large(factor: float) -> str:
    size = f"{float(f'{max(factor, 1 / factor):.2g}'):,g}"
    return f"about {size} times as large" if factor > 1 else f"about 1/{size} as large"


def _sizes(values: Floats) -> Floats:
    return abs(values[abs(values) > 0])
