"""Loading the compiled kernels ahead of need, so that no request waits for a compiler.

`python -m riskcast.warming` fills the cache, as an image's build should.
"""

from typing import Any, Literal

from riskcast.data import clock, landmarks, rows
from riskcast.io import numbers
from riskcast.methods.forward import hazards
from riskcast.methods.joint import gaussian, intensities, lasso, projection, recursion, smoothing
from riskcast.methods.joint.simulation import events
from riskcast.numerics.kernels import Kernel
from riskcast.prediction import intervals
from riskcast.prediction.portfolio import analytic
from riskcast.terms import values

Work = Literal["scoring", "fitting"]

_SCORING: tuple[Kernel[Any, Any], ...] = (
    numbers.has_huge,
    clock.remove_noise,
    clock.count_periods,
    clock.count_to_landmarks,
    rows.find_extremes,
    rows.is_in_order,
    landmarks.match_rows,
    values.transform_cells,
    values.at_landmarks,
    hazards.linear_predictors,
    hazards.accumulate_incidence,
    intervals.set_limits,
    analytic.convolve_counts,
    gaussian.filter_linear_paths,
    gaussian.bridge_markov_paths,
    gaussian.draw_markov_paths,
    intensities.integrate_intensities,
    recursion.forward_pass,
    projection.project_outcomes,
)
KERNELS: dict[Work, tuple[Kernel[Any, Any], ...]] = {
    "scoring": _SCORING,
    "fitting": (
        *_SCORING,
        recursion.forward_backward,
        intensities.sum_gradients,
        gaussian.backpropagate_markov_paths,
        lasso.coordinate_descent,
        smoothing.smooth,
        events.draw_events,
    ),
}


def warm(work: Work) -> None:
    """`scoring` covers scores, reasons, portfolios and drift; `fitting` covers everything.

    It may be called again, and from any thread.
    """
    for kernel in KERNELS[work]:
        kernel.load()


if __name__ == "__main__":
    warm("fitting")
