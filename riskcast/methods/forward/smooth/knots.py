"""Where a smooth model's curves may bend."""

import numpy as np

from riskcast.methods.forward.panel import Panel
from riskcast.methods.forward.smooth.design import CurveBasis, Timer
from riskcast.methods.forward.smooth.pairs import Lifts
from riskcast.numerics.arrays import Ints

_WAVES = 4
_CURVE_LEVELS = np.linspace(0.002, 0.998, 33)
_STEP_KNOTS = (0, 1, 2, 5, 11, 23, 59, 179)
_OUTCOMES_AT_A_KNOT = 20
_TIMER_LEVELS, _FIRST_PERIODS = np.linspace(0, 0.975, 9), (0, 1, 2, 4)


def learn_curve(panel: Panel, term: int, lifts: Lifts) -> CurveBasis | None:
    """Ranks are among the landmarks and those of the events in equal parts, so the curve has detail where risk is.
    None for a term with under three distinct values."""
    parts = [panel.values[term, each] for each in (lifts.sample, lifts.events)]
    values = np.concatenate(parts)
    weights = np.concatenate([np.full(len(each), 0.5 / len(each)) for each in parts])
    knots = np.unique(np.quantile(values, _CURVE_LEVELS, weights=weights, method="inverted_cdf"))
    if len(knots) < 3:
        return None
    order = np.argsort(values)
    below = np.append(0, weights[order].cumsum())
    rank = sum(below[np.searchsorted(values[order], knots, side)] for side in ("left", "right")) / 2
    waves = [np.cos(np.pi * wave * rank) * 2 / wave for wave in range(2, min(len(knots) - 1, _WAVES + 1) + 1)]
    table = np.array([knots, rank, *waves])
    at_values = np.array([np.interp(values, knots, each) for each in table])
    table -= (mean := at_values @ weights)[:, None]
    table[:2] /= np.sqrt((at_values[:2] - mean[:2, None]) ** 2 @ weights)[:, None]
    return CurveBasis(term, tuple(knots.tolist()), tuple(map(tuple, table.tolist())))


def learn_timer(panel: Panel, term: int, direction: int, sample: Ints) -> Timer | None:
    """Knots are where outcomes are, and in a life's first or last periods. The last has outcomes beyond it, so that
    the flat tail past it rests on more than a few."""
    ends = [panel.values[term, panel.last_landmark[panel.cause == at]] for at in range(len(panel.used))]
    at_outcomes = np.concatenate(ends)
    weights = np.concatenate([np.full(len(each), 1 / max(len(each), _OUTCOMES_AT_A_KNOT)) for each in ends])
    knots = np.quantile(at_outcomes, _TIMER_LEVELS, weights=weights, method="inverted_cdf")
    values = panel.values[term, sample]
    early = [each for each in np.add(_FIRST_PERIODS, direction < 0) if values.min() <= each < knots[-1]]
    knots = np.unique(np.rint([*knots, *early]))
    if len(knots) < 2:
        return None
    uncentred = Timer(term, direction, tuple(knots.tolist()), (0.0,) * len(knots))
    centres = uncentred.loadings(panel.values[:, sample], 0).mean(axis=1)
    return Timer(term, direction, uncentred.knots, tuple(centres.tolist()))


def learn_step_knots(panel: Panel) -> tuple[int, ...]:
    """Only as far as the outcomes can tell. Past the last knot, an effect stays as it is there."""
    reached = np.sort(panel.landmarks[panel.cause >= 0])
    last = min(int(reached[-min(_OUTCOMES_AT_A_KNOT, len(reached))]), panel.spec.horizon) - 1
    knots = [each for each in _STEP_KNOTS if 1.3 * each < last]
    return (*knots, last)
