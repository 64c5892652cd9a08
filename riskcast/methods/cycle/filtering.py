"""The cycle's state, period by period, under each of many settings of how it moves.

The log multiplier is a long-run mean, plus a level that reverts to it, plus a passing spike. The level may have
momentum. Now and then the level jumps, or the spike is large: that lets one bad month pass and a recession stay.
Counts are Poisson. After each period the possibilities are merged into one normal state for each setting.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from riskcast.numerics.arrays import Floats

JUMP_SD, LARGE_SPIKE_MEAN, LARGE_SPIKE_SD = 0.7, 0.7, 1.2
_JUMP_CHANCE, _LARGE_SPIKE_CHANCE = 0.008, 0.03
_LARGEST_LASTING_SD = 2.0
_NEWTON_STEPS = 5


class Settings(NamedTuple):
    """Each array is by setting."""

    persistence: Floats
    momentum: Floats
    level_sd: Floats
    """Of what each period adds to the level's change."""
    spike_sd: Floats
    has_outliers: Floats
    prior: Floats

    def advance(self, state: Floats) -> Floats:
        """One period on, without noise. The first axis is the long-run mean, the level and its last change."""
        change = self.momentum * state[2]
        return np.array([state[0], self.persistence * state[1] + change, change])

    def transition(self, periods: int) -> Floats:
        """Settings by 3 by 3."""
        one = self.advance(np.eye(3)[..., None] * np.ones(len(self.prior))).transpose(2, 0, 1)
        return np.asarray(np.linalg.matrix_power(one, periods))

    def lasting_covariance(self) -> Floats:
        """Of the state in the long run, jumps aside: settings by 3 by 3."""
        covariance = np.outer([0, 1, 1], [0, 1, 1]) * self.level_sd[:, None, None] ** 2
        for doubling in range(12):
            transition = self.transition(2**doubling)
            covariance = covariance + transition @ covariance @ transition.swapaxes(1, 2)
        return np.asarray(covariance)


def _settings() -> Settings:
    """Of the prior, 25% is on no cycle, 45% on none but for outliers, and 30% on one that moves."""
    grid = product((0.7, 0.9, 0.98), (0, 0.6), (0.03, 0.06, 0.12, 0.24, 0.48), (0.02, 0.2))
    moving = np.array([(rho, phi, sd * (1 - phi) ** 0.5, spike, 1, sd) for rho, phi, sd, spike in grid])
    moving = moving[Settings(*moving.T).lasting_covariance()[:, 1, 1] <= _LARGEST_LASTING_SD**2]
    moving[:, -1] *= 0.3 / moving[:, -1].sum()
    return Settings(*np.vstack([moving, (1, 0, 0, 0, 0, 0.25), (1, 0, 0, 0, 1, 0.45)]).T)


SETTINGS = _settings()
LASTING_COVARIANCE = SETTINGS.lasting_covariance()


class State(NamedTuple):
    """Each array ends in an axis of series and one of settings."""

    mean: Floats
    """Of the long-run mean, the level and its last change."""
    covariance: Floats
    log_likelihood: Floats
    """Of the counts so far."""

    def weights(self) -> Floats:
        """Series by settings."""
        weights = SETTINGS.prior * np.exp(self.log_likelihood - self.log_likelihood.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def filter_states(observed: Floats, expected: Floats, *, expect_cycle: bool = False) -> Iterator[State]:
    """Before any period, and then after each. The counts are series by periods.

    With `expect_cycle`, 95% of the prior is on a cycle that moves.
    """
    state = _first_state(observed, expected)
    state.log_likelihood[:, expect_cycle & (SETTINGS.level_sd > 0)] = np.log((0.95 / 0.05) / (0.3 / 0.7))
    yield state
    noise = np.outer([0, 1, 1], [0, 1, 1])[..., None, None] * SETTINGS.level_sd**2
    for seen, due in zip(observed.T, expected.T, strict=True):
        covariance = SETTINGS.advance(SETTINGS.advance(state.covariance).swapaxes(0, 1)) + noise
        state = _update(State(SETTINGS.advance(state.mean), covariance, state.log_likelihood), seen, due)
        yield state


def _first_state(observed: Floats, expected: Floats) -> State:
    """About the median ratio, which a crisis moves less than it does the mean."""
    ratios = np.log((observed + 0.5) / (expected + 0.5))
    shape = (len(observed), len(SETTINGS.prior))
    mean = np.zeros((3, *shape))
    mean[0] = np.quantile(ratios, 0.5, axis=1, weights=expected + 1e-9, method="inverted_cdf")[:, None]
    covariance = np.repeat(LASTING_COVARIANCE.transpose(1, 2, 0)[:, :, None], len(observed), axis=2)
    from_counts = np.minimum(0.01 + 4 / (observed.sum(axis=1, keepdims=True) + 0.5), 0.25)
    covariance[0, 0] = from_counts + covariance[1, 1] / 4
    return State(mean, covariance, np.zeros(shape))


def _update(prior: State, observed: Floats, expected: Floats) -> State:
    """The arrays gain a first axis of cases: an ordinary period, a jump, and a large spike."""
    chances = np.array([_JUMP_CHANCE, _LARGE_SPIKE_CHANCE])[:, None, None] * SETTINGS.has_outliers
    chances = np.concatenate([1 - chances.sum(axis=0, keepdims=True), chances])
    jump = np.array([0, JUMP_SD**2, 0])[:, None, None]
    spike = np.array([0, 0, LARGE_SPIKE_SD**2])[:, None, None] + SETTINGS.spike_sd**2

    # Of the state with this period's log multiplier.
    crossed = np.repeat((prior.covariance[0] + prior.covariance[1])[:, None], 3, axis=1)
    crossed[1] += jump
    variance = crossed[0] + crossed[1] + spike
    mean = prior.mean[0] + prior.mean[1] + np.array([0, 0, LARGE_SPIKE_MEAN])[:, None, None]
    new_mean, new_variance, log_likelihood = _poisson_posterior(mean, variance, observed[:, None], expected[:, None])

    log_likelihood += np.log(chances + 1e-300)
    weights = np.exp(log_likelihood - (highest := log_likelihood.max(axis=0)))
    weights /= (total := weights.sum(axis=0))
    moves = crossed * ((new_mean - mean) / variance)
    move = (weights * moves).sum(axis=1)
    moves -= move[:, None]
    learned = crossed * (weights * (new_variance - variance) / variance**2)
    covariance = prior.covariance + (crossed[:, None] * learned + moves[:, None] * (weights * moves)).sum(axis=2)
    covariance[1, 1] += weights[1] * JUMP_SD**2
    return State(prior.mean + move, covariance, prior.log_likelihood + highest + np.log(total))


def _poisson_posterior(
    mean: Floats, variance: Floats, observed: Floats, expected: Floats
) -> tuple[Floats, Floats, Floats]:
    """For a normal log multiplier, by Laplace's method: its mean and variance given the count, and the count's
    log-likelihood less a constant."""
    precision = (observed + 0.5) * (expected > 0)
    mode = (mean / variance + precision * np.log((observed + 0.5) / (expected + 1e-9))) / (1 / variance + precision)
    for _ in range(_NEWTON_STEPS):
        fitted = expected * np.exp(mode)
        mode += ((observed - fitted - (mode - mean) / variance) / (fitted + 1 / variance)).clip(-2, 2)
    fitted = expected * np.exp(mode)
    narrowed = 1 / (fitted + 1 / variance)
    log_likelihood = observed * mode - fitted - (mode - mean) ** 2 / variance / 2 + np.log(narrowed / variance) / 2
    # The posterior is skewed, so its mean lies below its mode.
    return mode - narrowed**2 * fitted / 2, narrowed, log_likelihood
