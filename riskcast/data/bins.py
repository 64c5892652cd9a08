"""The distributions of a fit's terms and scores, which drift is measured against."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from riskcast.numerics.arrays import Floats

_BINS = 10


@dataclass(frozen=True)
class Bins:
    name: str
    edges: tuple[float, ...]
    shares: tuple[float, ...]
    """Of the fit's data: below the first edge, between each pair, above the last, and never seen."""

    @classmethod
    def of(cls, name: str, values: Floats) -> Self:
        """Deciles. An edge lies midway between two values, so that rounding cannot move a tie across it."""
        known = np.sort(values[~np.isnan(values)])
        steps = np.flatnonzero(np.diff(known) > 1e-9 * np.abs(known[1:]))
        wanted = np.searchsorted(steps + 1, np.arange(1, _BINS) * len(known) / _BINS)
        chosen = steps[np.unique(np.minimum(wanted, len(steps) - 1))] if len(steps) else steps
        edges = tuple(((known[chosen] + known[chosen + 1]) / 2).tolist())
        return cls(name, edges, tuple((count_in_bins(edges, values) / len(values)).tolist()))


@dataclass(frozen=True)
class DriftReference:
    size: int
    score: Bins
    terms: tuple[Bins, ...]


def count_in_bins(edges: tuple[float, ...], values: Floats) -> Floats:
    place = np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values))
    return np.bincount(place, minlength=len(edges) + 2).astype(np.float64)
