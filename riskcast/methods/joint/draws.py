"""Quasi-Monte Carlo normal draws: Sobol points with a random digital shift for each subject and dimension."""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from riskcast.numerics.arrays import Floats, Ints

_DIMENSIONS = 256
_LEVELS = 2**16
_SHIFTS = 2**20
# Subjects' keys are this far apart in the table of shifts. Being odd, it reaches every entry.
KEY_STRIDE = 648_055


@dataclass(frozen=True, eq=False)
class Draws:
    """A table from which any subject's draws can be rebuilt, so that they need not be stored."""

    points: NDArray[np.uint16]
    """The Sobol points, as dimensions by draws."""
    shifts: NDArray[np.uint16]

    @classmethod
    @lru_cache(maxsize=4)
    def make(cls, count: int, seed: int) -> Self:
        from scipy.stats import qmc  # Slow to import.

        random = np.random.default_rng([seed, count])
        points = qmc.Sobol(_DIMENSIONS, rng=random).random(count).T * _LEVELS
        return cls(
            np.ascontiguousarray(points, dtype=np.uint16), random.integers(_LEVELS, size=_SHIFTS, dtype=np.uint16)
        )

    @property
    def count(self) -> int:
        return len(self.points[0])

    def normals(self, keys: Ints, dimensions: Ints | int) -> Floats:
        """Standard normal draws, with one row for each key."""
        shifts = self.shifts[(keys + dimensions) % _SHIFTS, None]
        return _quantiles().take(self.points[dimensions % _DIMENSIONS] ^ shifts)


@cache
def _quantiles() -> Floats:
    return np.asarray(ndtri((np.arange(_LEVELS) + 0.5) / _LEVELS))
