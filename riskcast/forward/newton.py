"""Newton's method for a concave function, reusing a Hessian for as long as it keeps converging fast."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from riskcast.arrays import Floats

MOST_ITERATIONS = 200
# The decrement is the squared distance to the optimum, in standard errors.
_SMALL_DECREMENT = 1e-10
_SMALL_MOVE = 1e-3
_FAST_CONTRACTION = 0.02
_SINGULAR = 1e-12


class Concave(Protocol):
    def value_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]: ...

    def information(self, coefficients: Floats) -> Floats: ...


@dataclass(frozen=True)
class Optimum:
    coefficients: Floats
    information: Floats
    inverse: Floats
    iterations: int


@dataclass(frozen=True)
class Restricted:
    """A function of the coordinates along the orthonormal columns of `span`."""

    function: Concave
    span: Floats

    def value_and_gradient(self, coefficients: Floats) -> tuple[float, Floats]:
        value, gradient = self.function.value_and_gradient(self.span @ coefficients)
        return value, gradient @ self.span

    def information(self, coefficients: Floats) -> Floats:
        return np.asarray(self.span.T @ self.function.information(self.span @ coefficients) @ self.span)


class NoOptimumError(Exception):
    """`direction` is where the search kept heading. `flat` says that the function does not turn down along it."""

    def __init__(self, direction: Floats, *, flat: bool) -> None:
        self.direction = direction
        self.flat = flat


def maximise(function: Concave, start: Floats, information: Floats | None, reach: Floats) -> Optimum:
    """`information` may come from a similar function. `reach` is each term's largest size in the data."""
    point, last_decrement = start, np.inf
    value, gradient = function.value_and_gradient(point)
    inverse = _invert(function.information(point) if information is None else information)
    for iteration in range(1, MOST_ITERATIONS + 1):
        if gradient @ inverse @ gradient > _FAST_CONTRACTION * last_decrement:
            inverse = _invert(function.information(point))
        step = inverse @ gradient
        last_decrement, move = float(gradient @ step), np.abs(step) @ reach
        # Under separation the gradient vanishes while the steps stay long, so both must be small.
        if last_decrement < _SMALL_DECREMENT and move < _SMALL_MOVE:
            information = function.information(point + step)
            return Optimum(point + step, information, _invert(information), iteration)
        if last_decrement < _SINGULAR * move**2 / (reach @ reach):
            raise NoOptimumError(step, flat=True)
        point, value, gradient = _advance(function, point, value, step, last_decrement)
    raise NoOptimumError(step, flat=False)


def _invert(information: Floats) -> Floats:
    curvatures, axes = np.linalg.eigh(information)
    if curvatures[0] <= _SINGULAR * max(curvatures[-1], 1):
        raise NoOptimumError(axes[:, 0], flat=True)
    return np.asarray((axes / curvatures) @ axes.T)


def _advance(function: Concave, point: Floats, value: float, step: Floats, gain: float) -> tuple[Floats, float, Floats]:
    """Halve the step until it delivers part of the gain that it promises."""
    rounding = 1e-12 * (1 + abs(value))
    for length in 0.5 ** np.arange(60):
        trial = point + length * step
        trial_value, gradient = function.value_and_gradient(trial)
        if trial_value >= value + 0.1 * length * gain - rounding:
            return trial, trial_value, gradient
    raise NoOptimumError(step, flat=False)
