"""Each subject's place on a lender's master scale."""

import numpy as np

from riskcast.numerics.arrays import Floats, Ints
from riskcast.spec.grades import MasterScale


def grade_places(scale: MasterScale, pd: Floats) -> Ints:
    """Counted from 0, the best. A PD that equals a grade's `up_to` is in that grade."""
    return np.searchsorted([grade.up_to for grade in scale.grades[:-1]], pd, side="left")
