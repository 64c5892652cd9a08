"""The paper's algorithm 4: draw the parameters, and then every subject's outcome. A shock is drawn with them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from riskcast.errors import InputError
from riskcast.numerics.arrays import Flags, Floats, Ints, Singles, matrix_function
from riskcast.prediction.portfolio.holdings import Holdings, as_hazard, mean_costs
from riskcast.prediction.portfolio.shock import Shock
from riskcast.prediction.portfolio.stored_shock import NO_SHOCK
from riskcast.prediction.portfolio.totals import Total
from riskcast.spec import LONGEST_HORIZON
from riskcast.spec.requests import MOST_DRAWS

MOST_WORK = 5 * 10**9
MOST_KEPT = LONGEST_HORIZON * MOST_DRAWS
_CELLS_AT_ONCE = 2**14
_DRAWS_AT_ONCE = 256


@dataclass(frozen=True)
class Sampled:
    """A total's distribution at one horizon."""

    draws: Floats
    """In rising order."""

    def beyond(self, values: Floats) -> Floats:
        return 1 - np.searchsorted(self.draws, values, side="right") / len(self.draws)

    def quantiles(self, levels: Floats) -> Floats:
        return np.asarray(np.quantile(self.draws, levels, method="inverted_cdf"))

    def excess(self, threshold: float) -> float:
        return float(np.maximum(self.draws - threshold, 0).mean())


def refuse_slow_resampling(holdings: Holdings, draws: int, scenarios: int) -> None:
    repair = 'Ask for fewer `draws` or a shorter horizon, or use "method": "analytic".'
    kept, each = holdings.reach * draws * scenarios, " × scenarios" * (scenarios > 1)
    if (work := len(holdings) * kept) > MOST_WORK:
        detail = f"Subjects × horizon × draws{each} is {work:.3g}; the limit is {MOST_WORK:.0e}."
        raise InputError("too_large", f"{detail} {repair}")
    if kept > MOST_KEPT:
        raise InputError("too_large", f"Horizon × draws{each} is {kept:.3g}; the limit is {MOST_KEPT:.3g}. {repair}")


def resample(holdings: Holdings, counts: list[Total], shock: Shock, draws: int, seed: int) -> list[list[Sampled]]:
    """The counts and then, if there are any, the losses; each by horizon."""
    holdings, generator, predictor = holdings.in_fixed_order(), np.random.default_rng(seed), holdings.predictor
    root, found = matrix_function(predictor.covariance, np.sqrt), np.zeros((2, holdings.reach, draws))
    # One score serves all horizons. It has its own stream, so the other draws are the same with no shock.
    scores = np.random.default_rng([seed, 1]).standard_normal(draws)
    factors = np.exp([shock.draw(total, scores) for total in counts]).astype(np.float32)
    hazards = None
    if shock.HOLDS_PARAMETERS:
        pairs = zip(counts, as_hazard(holdings.probability), strict=True)
        hazards = np.array([shock.unshifted(*pair) for pair in pairs], dtype=np.float32)
    costs, steady = holdings.costs() if holdings.exposures else None, holdings.steady_periods
    means = [] if costs is None else list(mean_costs(holdings.probability[:steady], costs))
    for done in range(0, draws, _DRAWS_AT_ONCE):
        batch = slice(done, min(done + _DRAWS_AT_ONCE, draws))
        parameters = predictor.parameters.ravel() + generator.standard_normal((batch.stop - done, len(root))) @ root
        # Single precision is several times faster, and its error is far below the simulation's own.
        parameters = parameters.astype(np.float32)
        for start in range(0, len(holdings), size := _CELLS_AT_ONCE // len(parameters)):
            part = holdings.take(slice(start, start + size))
            uniforms = generator.random((len(parameters), len(part)), dtype=np.float32)
            if shock is NO_SHOCK:
                # One uniform serves all horizons, so a count never falls as the horizon grows.
                outcomes: Iterable[Flags] = (uniforms < each for each in part.probabilities(parameters))
            else:
                own = (
                    map(as_hazard, part.probabilities(parameters))
                    if hazards is None
                    else hazards[:, start : start + size]
                )
                outcomes = _with_shock(own, factors[:, batch], uniforms, part.periods_left)
            subjects, lost, before = slice(start, start + size), np.zeros(len(parameters)), np.zeros_like(uniforms)
            for step, happened in enumerate(outcomes):
                found[0, step, batch] += happened.sum(axis=1)
                if costs is not None and steady < holdings.reach:
                    lost += ((now := happened.astype(np.float32)) - before) @ costs[step, subjects]
                    before = now
                if costs is not None:
                    found[1, step, batch] += happened @ means[step][subjects] if step < steady else lost
    np.maximum(found, 0, out=found).sort()
    return [[Sampled(each) for each in kind] for kind in found[: 1 + bool(holdings.exposures)]]


def _with_shock(hazards: Iterable[Floats], factors: Singles, uniforms: Singles, periods_left: Ints) -> Iterator[Flags]:
    """For each horizon in turn, who has had the event, as draws by subjects."""
    happened, threshold = np.zeros(uniforms.shape, dtype=bool), -np.log1p(-uniforms)
    for step, hazard in enumerate(hazards):
        happened = np.where(step < periods_left, threshold < hazard * factors[step, :, None], happened)
        yield happened
