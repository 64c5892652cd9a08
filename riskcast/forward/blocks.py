"""Which neighbouring steps share one set of coefficients."""

from itertools import pairwise

from riskcast.arrays import Ints
from riskcast.spec import Spec

SEPARATE_STEPS = 24
FEWEST_OUTCOMES = 5


def plan_blocks(spec: Spec, outcomes: Ints, *, has_terms: bool) -> list[range]:
    """One cause's steps, in runs. `outcomes[k]` counts the subjects who had it k or more steps after entry.

    That count never rises with k, so thin steps are always the last ones; they join the block before them.
    """
    rule = spec.options.shared_steps
    if rule == "auto":
        starts = [0]
        while starts[-1] < spec.horizon:
            starts.append(starts[-1] + (1 if starts[-1] < SEPARATE_STEPS else starts[-1] // 4))
        starts.pop()
    else:
        starts = list(range(spec.horizon) if rule == "none" else rule)
    fewest = FEWEST_OUTCOMES if rule == "auto" and has_terms else 1
    starts = [start for start in starts if start == 0 or outcomes[start] >= fewest]
    return [range(*bounds) for bounds in pairwise([*starts, spec.horizon])]
