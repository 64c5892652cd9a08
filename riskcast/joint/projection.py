"""From the state at the landmark, the chance of each fate at each horizon."""

import numpy as np

from riskcast.arrays import Floats, Ints
from riskcast.compiled import compiled, decay
from riskcast.joint.recursion import Course

_NEGLIGIBLE = 1e-16
_LARGEST_RATE = 700.0


@compiled
def project(course: Course, states: Floats, marks: Ints, causes: int) -> Floats:
    """Subjects by horizons by: the chance of each of the first `causes`, of being active, and the expected jumps.

    `states` is subjects by counts by draws. `marks` gives each subject's node at the landmark and at each horizon.
    """
    exposure, boost, draws = course.exposure, course.boost, states.shape[2]
    fates, so_far = np.zeros((len(marks), marks.shape[1] - 1, causes + 2)), np.empty((causes + 2, draws))
    mass, ending, gone = np.empty((course.roof.max() + 2, draws)), np.empty(draws), np.empty(draws)
    for subject in range(len(marks)):
        start, base, roof = course.first[subject], course.start_count[subject], course.roof[subject]
        low, top = course.low[start + marks[subject, 0]], 0
        mass.fill(0)
        so_far.fill(0)
        for count in range(low, course.high[start + marks[subject, 0]] + 1):
            for draw in range(draws):
                mass[count, draw] = states[subject, count, draw]
                top = count if mass[count, draw] > 0 else top
        for horizon in range(marks.shape[1] - 1):
            for node in range(start + marks[subject, horizon], start + marks[subject, horizon + 1]):
                for count in range(top, low - 1, -1):
                    # Grouped causes take turns; with exact times they all have one turn together.
                    for turn in range(1 if course.exact_time else causes):
                        together = range(causes) if course.exact_time else range(turn, turn + 1)
                        ending.fill(1e-300)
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
                if top < roof and mass[top + 1].sum() > _NEGLIGIBLE * mass[low : top + 1].sum():
                    top += 1
            for fate in range(causes + 2):
                fates[subject, horizon, fate] = mass[low : top + 2].sum() if fate == causes else so_far[fate].sum()
    return fates
