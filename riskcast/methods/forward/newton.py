"""Newton's method for several concave functions at once, each reusing its Hessian for as long as it converges fast."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.linalg import block_diag

from riskcast.numerics.arrays import Floats, Ints

MOST_ITERATIONS = 200
# The decrement is the squared distance to the optimum, in standard errors.
_SMALL_DECREMENT = 1e-10
_SMALL_MOVE = 1e-3
_FAST_CONTRACTION = 0.02
_SINGULAR = 1e-12
_HALVINGS = 60


class Concave(Protocol):
    """Arrays are by function first."""

    def take(self, chosen: Ints, /) -> Self: ...

    def value_and_gradient(self, points: Floats, /) -> tuple[Floats, Floats]: ...

    def information(self, points: Floats, /) -> Floats: ...


@dataclass(frozen=True)
class Failure:
    """`direction` is where the search kept heading. `flat` says that the function does not turn down along it."""

    direction: Floats
    flat: bool


class NewtonSearch:
    """Each function moves within the span of its orthonormal columns. `reach` is each term's largest size."""

    def __init__(self, points: Floats, spans: Sequence[Floats], reach: Floats, tick: Callable[[], None]) -> None:
        self.points, self._spans, self._reach, self._tick = points.copy(), spans, reach, tick
        self.information, self.inverses = np.zeros((2, *points.shape, points.shape[1]))
        self.iterations = np.zeros(len(points), dtype=np.int64)
        self.failures: dict[int, Failure] = {}

    def with_more(self, coordinates: Floats) -> "NewtonSearch":
        """From the same points, each extended by a row of `coordinates`."""
        count = coordinates.shape[1]
        spans = [block_diag(span, np.eye(count)) for span in self._spans]
        reach = np.append(self._reach, np.ones(count))
        return NewtonSearch(np.hstack([self.points, coordinates]), spans, reach, self._tick)

    def measure(self, function: Concave, chosen: Ints) -> None:
        """Take the Hessians at the present points."""
        self.assume(function.take(chosen).information(self.points[chosen]), chosen)

    def assume(self, information: Floats, chosen: Ints) -> None:
        """Go on with these Hessians, less their sign."""
        self.information[chosen] = information
        for at in chosen.tolist():
            span = self._spans[at]
            curvatures, axes = np.linalg.eigh(span.T @ self.information[at] @ span)
            if curvatures[0] <= _SINGULAR * max(curvatures[-1], 1):
                self.failures.setdefault(at, Failure(span @ axes[:, 0], flat=True))
            else:
                self.inverses[at] = (span @ axes / curvatures) @ (span @ axes).T

    def maximise(self, function: Concave, *, roughly: bool = False) -> None:
        """From Hessians that may be a similar function's. `roughly` stops within about a standard error."""
        going, last = np.arange(len(self.points)), np.full(len(self.points), np.inf)
        values, gradients = function.value_and_gradient(self.points)
        steps = np.zeros_like(gradients)
        for _ in range(MOST_ITERATIONS):
            self._tick()
            slow = np.vecdot(gradients, np.matvec(self.inverses, gradients)) > _FAST_CONTRACTION * last
            if slow[going].any():
                self.measure(function, going[slow[going]])
            going = self._sound(going)
            self.iterations[going] += 1
            steps = np.matvec(self.inverses, gradients)
            last, move = np.vecdot(gradients, steps), np.abs(steps) @ self._reach
            # Under separation the gradient vanishes while the steps stay long, so both must be small.
            done = last < 1 if roughly else (last < _SMALL_DECREMENT) & (move < _SMALL_MOVE)
            arrived, going = going[done[going]], going[~done[going]]
            if not roughly:
                self.points[arrived] += steps[arrived]
            flat = last < _SINGULAR * move**2 / (self._reach @ self._reach)
            self._fail(going[flat[going]], steps, flat=True)
            self._advance(function, self._sound(going), values, gradients, steps)
            if len(going := self._sound(going)) == 0:
                return
        self._fail(going, steps, flat=False)

    def _advance(self, function: Concave, going: Ints, values: Floats, gradients: Floats, steps: Floats) -> None:
        """Halve each step until it delivers part of the gain that it promises."""
        gains, rounding = np.vecdot(gradients, steps), 1e-12 * (1 + np.abs(values))
        for length in 0.5 ** np.arange(_HALVINGS):
            if len(going) == 0:
                return
            trials = self.points[going] + length * steps[going]
            found, slopes = function.take(going).value_and_gradient(trials)
            good = found >= (values + 0.1 * length * gains - rounding)[going]
            moved, going = going[good], going[~good]
            self.points[moved], values[moved], gradients[moved] = trials[good], found[good], slopes[good]
        self._fail(going, steps, flat=False)

    def _fail(self, chosen: Ints, steps: Floats, *, flat: bool) -> None:
        self.failures |= {at: Failure(steps[at], flat) for at in chosen.tolist()}

    def _sound(self, chosen: Ints) -> Ints:
        return chosen[~np.isin(chosen, list(self.failures))] if self.failures else chosen
