"""Loading the compiled kernels ahead of need, so that no request waits for a compiler.

`python -m riskcast.warming` fills the cache, as an image's build should.
"""

from typing import Any, Literal

from riskcast.methods.forward import hazards
from riskcast.methods.joint import gaussian, lasso, projection, rates, recursion, smoothing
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
    gaussian.filter_lines,
    gaussian.bridge_walks,
    gaussian.walk,
    rates.expose,
    recursion.forward_pass,
    projection.run_ahead,
)
KERNELS: dict[Work, tuple[Kernel[Any], ...]] = {
    "scoring": _SCORING,
    "fitting": (
        *_SCORING,
        recursion.both_passes,
        rates.gather,
        gaussian.walk_back,
        lasso.descend,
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
