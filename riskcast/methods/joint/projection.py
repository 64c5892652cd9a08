"""From the state at the landmark, the chance of each fate at each horizon."""

import numpy as np

from riskcast.methods.joint.recursion import Course
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats2, Floats3, Ints2, Kernel, decay, subroutine

_NEGLIGIBLE = 1e-16
_LARGEST_RATE = 700.0


def project(course: Course, states: Floats, marks: Ints, causes: int) -> Floats:
    """Subjects by horizons by: the chance of each of the first `causes`, of being active, and the expected jumps.

    `states` is subjects by counts by draws. `marks` gives each subject's node at the landmark and at each horizon.
    """
    fates, draws = np.zeros((len(marks), marks.shape[1] - 1, causes + 2)), states.shape[2]
    mass, so_far = np.empty((course.roof.max() + 2, draws)), np.empty((causes + 2, draws))
    run_ahead(course, states, marks, mass, so_far, np.empty((2, draws)), fates)
    return fates


@Kernel
def run_ahead(
    course: Course, states: Floats3, marks: Ints2, mass: Floats2, so_far: Floats2, scratch: Floats2, fates: Floats3
) -> None:
    """`mass` is counts by draws, and `so_far` fates by draws; both are for one subject at a time."""
    exposure, boost, causes, draws = course.exposure, course.boost, len(so_far) - 2, states.shape[2]
    ending, gone = scratch[0], scratch[1]
    for subject in range(len(marks)):
        start, base, roof = course.first[subject], course.start_count[subject], course.roof[subject]
        low, high, top = course.low[start + marks[subject, 0]], course.high[start + marks[subject, 0]], 0
        for fate in range(causes + 2):
            for draw in range(draws):
                so_far[fate, draw] = 0.0
        for count in range(low, len(mass)):
            for draw in range(draws):
                mass[count, draw] = states[subject, count, draw] if count <= high else 0.0
                top = count if mass[count, draw] > 0 else top
        for horizon in range(marks.shape[1] - 1):
            for node in range(start + marks[subject, horizon], start + marks[subject, horizon + 1]):
                for count in range(top, low - 1, -1):
                    # Grouped causes take turns; with exact times they all have one turn together.
                    for turn in range(1 if course.exact_time else causes):
                        together = range(turn, causes if course.exact_time else turn + 1)
                        for draw in range(draws):
                            ending[draw] = 1e-300
                        for cause in together:
                            factor = boost[base + count, cause]
                            for draw in range(draws):
                                ending[draw] += exposure[node, cause, draw] * factor
                        for draw in range(draws):
                            stays, goes = decay(min(ending[draw], _LARGEST_RATE))
                            gone[draw] = mass[count, draw] * goes / ending[draw]
                            mass[count, draw] *= stays
                        for cause in together:
                            factor = boost[base + count, cause]
                            for draw in range(draws):
                                so_far[cause, draw] += gone[draw] * exposure[node, cause, draw] * factor
                    if roof > 0:
                        factor, higher = boost[base + count, course.causes], min(count + 1, roof)
                        for draw in range(draws):
                            stays, goes = decay(min(exposure[node, course.causes, draw] * factor, _LARGEST_RATE))
                            gone[draw], mass[count, draw] = mass[count, draw] * goes, mass[count, draw] * stays
                        for draw in range(draws):
                            mass[higher, draw] += gone[draw]
                            so_far[causes + 1, draw] += gone[draw]
                if top < roof and _total(mass, top + 1, top + 2) > _NEGLIGIBLE * _total(mass, low, top + 1):
                    top += 1
            for fate in range(causes + 2):
                fates[subject, horizon, fate] = _total(so_far, fate, fate + 1)
            fates[subject, horizon, causes] = _total(mass, low, top + 2)


@subroutine
def _total(values: Floats, first_row: int, past_row: int) -> float:
    total = 0.0
    for row in range(first_row, past_row):
        for draw in range(values.shape[1]):
            total += values[row, draw]
    return total
