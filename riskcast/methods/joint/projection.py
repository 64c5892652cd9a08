"""Projects the state at the landmark forward, to give cumulative incidences at each horizon."""

import numpy as np

from riskcast.methods.joint.recursion_arrays import RecursionInputs
from riskcast.numerics.arrays import Floats, Ints
from riskcast.numerics.kernels import Floats2, Floats3, Ints2, Kernel, decay, subroutine

_NEGLIGIBLE = 1e-16
_LARGEST_RATE = 700.0


def project(inputs: RecursionInputs, states: Floats, horizon_points: Ints, causes: int) -> Floats:
    """An array of subjects by horizons by outcomes.

    The outcomes are the cumulative incidence of each of the first `causes` causes, the probability of being active, and
    the expected number of jumps. Later causes are left out, as if they could not happen.

    `states` is subjects by counts by draws. `horizon_points` gives each subject's grid point at the landmark and at
    each horizon.
    """
    outcomes = np.zeros((len(horizon_points), horizon_points.shape[1] - 1, causes + 2))
    draws = states.shape[2]
    mass = np.empty((inputs.max_count.max() + 2, draws))
    so_far = np.empty((causes + 2, draws))
    project_outcomes(inputs, states, horizon_points, mass, so_far, np.empty((2, draws)), outcomes)
    return outcomes


@Kernel
def project_outcomes(
    inputs: RecursionInputs,
    states: Floats3,
    horizon_points: Ints2,
    mass: Floats2,
    so_far: Floats2,
    scratch: Floats2,
    outcomes: Floats3,
) -> None:
    """Fills `outcomes`. For one subject at a time, `mass` holds the probability of being active, as counts by draws,
    and `so_far` holds the running totals, as outcomes by draws."""
    integrated = inputs.integrated
    count_ratio = inputs.count_ratio
    causes = len(so_far) - 2
    draws = states.shape[2]
    total_hazard, leaving = scratch[0], scratch[1]
    for subject in range(len(horizon_points)):
        start = inputs.first[subject]
        base = inputs.start_count[subject]
        max_count = inputs.max_count[subject]
        landmark = start + horizon_points[subject, 0]
        low, high = inputs.low[landmark], inputs.high[landmark]
        top = 0
        for outcome in range(causes + 2):
            for draw in range(draws):
                so_far[outcome, draw] = 0.0
        for count in range(low, len(mass)):
            for draw in range(draws):
                mass[count, draw] = states[subject, count, draw] if count <= high else 0.0
                if mass[count, draw] > 0:
                    top = count
        for horizon in range(horizon_points.shape[1] - 1):
            for point in range(start + horizon_points[subject, horizon], start + horizon_points[subject, horizon + 1]):
                for count in range(top, low - 1, -1):
                    # With grouped times the causes act in order. With exact times they all compete at once.
                    for turn in range(1 if inputs.exact_time else causes):
                        together = range(turn, causes if inputs.exact_time else turn + 1)
                        for draw in range(draws):
                            total_hazard[draw] = 1e-300
                        for cause in together:
                            factor = count_ratio[base + count, cause]
                            for draw in range(draws):
                                total_hazard[draw] += integrated[point, cause, draw] * factor
                        for draw in range(draws):
                            stays, goes = decay(min(total_hazard[draw], _LARGEST_RATE))
                            leaving[draw] = mass[count, draw] * goes / total_hazard[draw]
                            mass[count, draw] *= stays
                        for cause in together:
                            factor = count_ratio[base + count, cause]
                            for draw in range(draws):
                                so_far[cause, draw] += leaving[draw] * integrated[point, cause, draw] * factor
                    if max_count > 0:
                        factor = count_ratio[base + count, inputs.causes]
                        higher = min(count + 1, max_count)
                        for draw in range(draws):
                            stays, goes = decay(min(integrated[point, inputs.causes, draw] * factor, _LARGEST_RATE))
                            leaving[draw] = mass[count, draw] * goes
                            mass[count, draw] *= stays
                        for draw in range(draws):
                            mass[higher, draw] += leaving[draw]
                            so_far[causes + 1, draw] += leaving[draw]
                if top < max_count and _total(mass, top + 1, top + 2) > _NEGLIGIBLE * _total(mass, low, top + 1):
                    top += 1
            for outcome in range(causes + 2):
                outcomes[subject, horizon, outcome] = _total(so_far, outcome, outcome + 1)
            outcomes[subject, horizon, causes] = _total(mass, low, top + 2)


@subroutine
def _total(values: Floats, first_row: int, past_row: int) -> float:
    total = 0.0
    for row in range(first_row, past_row):
        for draw in range(values.shape[1]):
            total += values[row, draw]
    return total
