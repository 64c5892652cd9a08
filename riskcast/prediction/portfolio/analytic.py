"""A total's distribution with no random numbers: its distribution given the shift, mixed over the shift."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaincc

from riskcast.numerics.arrays import Floats, Ints, matrix_function
from riskcast.numerics.kernels import Floats1, Floats2, Ints1, Kernel
from riskcast.prediction.portfolio.holdings import Holdings
from riskcast.prediction.portfolio.shock import Shock, centred
from riskcast.prediction.portfolio.totals import Total

# Above this variance, a gamma with a count's three cumulants has its distribution function to within 0.001.
_LARGEST_EXACT_VARIANCE = 64
_FARTHEST_SCORE, _FINEST_STEP, _COARSEST_STEP = 5.0, 0.005, 0.25
_LEAST_SKEW = 1e-3
_TOLERATED_BIAS, _TOLERATED_SKEW = 0.1, 0.5
_PAIRS_TRIED, _SUBJECTS_TRIED = 32, 2000


@dataclass(frozen=True)
class Mixture:
    """A total's distribution at one horizon: a mixture of shifted gammas and, for a count, a part known exactly."""

    whole: bool
    weights: Floats
    mean: Floats
    sd: Floats
    skew: Floats
    exact_beyond: Floats
    """By count: the exact part's share that lies above it."""
    largest: float

    @classmethod
    def of(cls, total: Total, shock: Shock, *, whole: bool) -> Self:
        total = centred(total, shock)
        shifts, weights = _nodes(total, shock)
        mean, variance, third = total.cumulants(shifts)
        exact = (variance < _LARGEST_EXACT_VARIANCE) & whole
        chances = np.zeros(1)
        if exact.any():
            sizes = np.rint(total.sums[0]).astype(np.int64)
            chances = _count_chances(total.chances(shifts[exact]), sizes, weights[exact])
        sd = np.sqrt(np.maximum(variance[~exact], 1e-200))
        skew = np.where(np.abs(skew := third[~exact] / sd**3) < _LEAST_SKEW, _LEAST_SKEW, skew)
        beyond = np.append(np.cumsum(chances[::-1])[::-1][1:], 0)
        return cls(whole, weights[~exact], mean[~exact], sd, np.clip(skew, -1e6, 1e6), beyond, total.largest)

    def beyond(self, values: Floats) -> Floats:
        """The chance that the total is above each value."""
        shape, standard = 4 / self.skew**2, (values[:, None] + self.whole / 2 - self.mean) / self.sd
        tail = gammaincc(shape, np.maximum(shape + 2 * standard / self.skew, 0))
        exact = self.exact_beyond.take(values.astype(np.int64), mode="clip") if self.whole else 0
        return np.asarray(np.where(self.skew > 0, tail, 1 - tail) @ self.weights + exact)

    def quantiles(self, levels: Floats) -> Floats:
        """By bisection, between a value that is too low and one that is not."""
        low, high = np.full(len(levels), -1.0 * self.whole), np.full(len(levels), self.largest)
        for _ in range(int(self.largest + 1).bit_length() if self.whole else 32):
            middle = np.ceil((low + high) / 2) if self.whole else (low + high) / 2
            enough = self.beyond(middle) <= 1 - levels + 1e-12
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def excess(self, threshold: float) -> float:
        """Of a loss: the mean of what lies over the threshold."""
        shape, scale = 4 / self.skew**2, self.sd * self.skew / 2
        point = shape + (threshold - self.mean) / scale
        above = shape * gammaincc(shape + 1, np.maximum(point, 0)) - point * gammaincc(shape, np.maximum(point, 0))
        return float(np.abs(scale) * np.where(scale > 0, above, above - shape + point) @ self.weights)


def is_lumpy(losses: list[Total], horizons: tuple[int, ...]) -> bool:
    """Whether a few subjects make up the loss, so that its first three cumulants do not describe it."""
    cumulants = (losses[horizon - 1].cumulants(0) for horizon in horizons if losses)
    return any(abs(third) > _TOLERATED_SKEW * variance**1.5 for _, variance, third in cumulants)


def is_linear(holdings: Holdings, counts: list[Total], horizons: tuple[int, ...]) -> bool:
    """Whether the parameters' error acts nearly as a shift does."""
    predictor, subjects = holdings.predictor, len(holdings)
    by_risk = np.argsort(holdings.probability[-1])
    tried = holdings.take(by_risk[np.linspace(0, subjects - 1, min(subjects, _SUBJECTS_TRIED)).astype(np.int64)])
    root = matrix_function(predictor.covariance, np.sqrt)
    errors = np.random.default_rng(0).standard_normal((_PAIRS_TRIED, len(root))) @ root
    drawn = [
        each.sum(axis=1) for each in tried.probabilities(predictor.parameters.ravel() + np.vstack([errors, -errors]))
    ]
    for step in np.array(horizons) - 1:
        count, at_estimate = counts[step], tried.probability[step].sum()
        # Each pair's mean has only what is not linear. The shift itself accounts for this much of it.
        curved = (drawn[step].reshape(2, -1).mean(axis=0) - at_estimate) * count.expected / max(at_estimate, 1e-300)
        allowed = count.cumulants(np.sqrt(count.shift_variance) * np.array([-1, 1]))[0].mean() - count.expected
        spread = np.sqrt(count.cumulants(0)[1] + count.parameter_variance)
        if abs(curved.mean() - allowed) > _TOLERATED_BIAS * spread:
            return False
    return True


def _nodes(total: Total, shock: Shock) -> tuple[Floats, Floats]:
    """Shifts and their weights, close enough that the totals at neighbouring ones overlap."""
    scores = np.arange(-4, 4.25, 0.25)
    mean, variance, _ = total.cumulants(shock.shifts(total, scores))
    pace = (np.diff(mean) / 0.25 / np.sqrt(np.maximum(variance[1:], variance[:-1]) + 1e-200)).max()
    if pace < 1e-6:
        return np.zeros(1), np.ones(1)
    each_side = int(_FARTHEST_SCORE / np.clip(1 / pace, _FINEST_STEP, _COARSEST_STEP))
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, 2 * each_side + 1)
    density = np.exp(-(scores**2) / 2)
    return shock.shifts(total, scores), density / density.sum()


def _count_chances(chances: Floats, sizes: Ints, weights: Floats) -> Floats:
    """The Poisson-binomial distributions of the rows of `chances`, weighted and added. `sizes` repeats a column."""
    mixture, (mass, grown) = np.zeros(sizes.sum() + 1), np.zeros((2, sizes.sum() + 1))
    convolve_counts(chances, sizes, weights, mass, grown, mixture)
    return mixture


@Kernel
def convolve_counts(
    chances: Floats2, sizes: Ints1, weights: Floats1, mass: Floats1, grown: Floats1, mixture: Floats1
) -> None:
    for row in range(len(chances)):
        low, high, mass[0] = 0, 0, 1.0
        for pool in range(len(sizes)):
            # Counting the rarer side keeps the first term far from underflow.
            size, flipped = sizes[pool], chances[row, pool] > 0.5
            chance = 1 - chances[row, pool] if flipped else chances[row, pool]
            most = min(size, int(size * chance + 8 * np.sqrt(size * chance) + 8))
            first, term = size - most if flipped else 0, np.exp(size * np.log1p(-chance))
            for count in range(low + first, high + first + most + 1):
                grown[count] = 0.0
            for rare in range(most + 1):
                added = size - rare if flipped else rare
                for count in range(low, high + 1):
                    grown[count + added] += term * mass[count]
                term *= (size - rare) / (rare + 1) * chance / (1 - chance)
            mass, grown, low, high = grown, mass, low + first, high + first + most
            while mass[low] < 1e-18:
                low += 1
            while mass[high] < 1e-18:
                high -= 1
        for count in range(low, high + 1):
            mixture[count] += weights[row] * mass[count]
