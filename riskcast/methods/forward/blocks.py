"""Which neighbouring steps share one set of coefficients."""

from itertools import pairwise

import numpy as np

from riskcast.numerics.arrays import Ints
from riskcast.spec import Spec

SEPARATE_STEPS = 24
FEWEST_OUTCOMES = 5


def planned_starts(spec: Spec) -> list[int]:
    """The steps at which new coefficients start, before the data have a say."""
    rule = spec.options.shared_steps
    if rule != "auto":
        return list(range(spec.horizon) if rule == "none" else rule)
    starts = [0]
    while starts[-1] < spec.horizon:
        starts.append(starts[-1] + (1 if starts[-1] < SEPARATE_STEPS else starts[-1] // 4))
    return starts[:-1]


def plan_blocks(spec: Spec, outcomes: Ints, at_risk: Ints, *, has_terms: bool) -> list[range]:
    """One cause's steps, in runs, given the outcomes and the landmarks at risk at each step.

    Outcomes never rise with the step, so the thin steps are the last ones. They form one block, which joins
    the block before it unless its crude rate is clearly different.
    """
    fewest = FEWEST_OUTCOMES if spec.options.shared_steps == "auto" and has_terms else 1
    planned = planned_starts(spec)
    starts = [start for start in planned if start == 0 or outcomes[start] >= fewest]
    if len(starts) < len(planned):
        last, tail = starts[-1], planned[len(starts)]
        observed = outcomes[tail:].sum()
        expected = at_risk[tail:].sum() * outcomes[last:tail].sum() / at_risk[last:tail].sum()
        if abs(observed - expected) > 2 * np.sqrt(max(observed, expected)):
            starts.append(tail)
    return [range(*bounds) for bounds in pairwise([*starts, spec.horizon])]
