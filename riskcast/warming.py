"""Loading the compiled kernels ahead of need, so that no request waits for a compiler.

`python -m riskcast.warming` fills the cache, as an image's build should.
"""

from typing import Any, Literal

from riskcast.methods.forward import hazards
from riskcast.methods.joint import gaussian, intensities, lasso, projection, recursion, smoothing
from riskcast.methods.joint.simulation import events
from riskcast.numerics.kernels import Kernel
from riskcast.prediction import intervals
from riskcast.prediction.portfolio import analytic

Work = Literal["scoring", "fitting"]

# Forward intensity uses the first four.
_SCORING: tuple[Kernel[Any], ...] = (
    hazards.expand,
    hazards.follow,
    intervals.set_limits,
    analytic.convolve_counts,
    gaussian.filter_linear_paths,
    gaussian.bridge_markov_paths,
    gaussian.draw_markov_paths,
    intensities.integrate_intensities,
    recursion.forward_pass,
    projection.project_outcomes,
)
KERNELS: dict[Work, tuple[Kernel[Any], ...]] = {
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
