"""Array types and small operations. A `group` is sorted, as subjects are."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]


def starts_group(group: Ints) -> Flags:
    flags = np.empty(len(group), dtype=bool)
    flags[:1] = True
    np.not_equal(group[1:], group[:-1], out=flags[1:])
    return flags


def ends_group(group: Ints) -> Flags:
    flags = np.ones(len(group), dtype=bool)
    np.not_equal(group[1:], group[:-1], out=flags[:-1])
    return flags


def carry_forward(values: Floats, group: Ints) -> Floats:
    """Replace each NaN by the last value before it in its group, if there is one."""
    settled = ~np.isnan(values) | starts_group(group)
    return values[np.maximum.accumulate(np.where(settled, np.arange(len(values)), 0))]


def count_within(sizes: Ints) -> Ints:
    """0, 1, ..., size − 1 for each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def at_start(cumulative: Floats) -> Floats:
    """Totals at the start of each step, from those at its end."""
    shifted = np.zeros_like(cumulative)
    shifted[:, 1:] = cumulative[:, :-1]
    return shifted


def matrix_function(symmetric: Floats, function: Callable[[Floats], Floats]) -> Floats:
    """Apply a function to the eigenvalues of a positive semi-definite matrix.

    With `np.sqrt` this is the one symmetric root, which exists for singular matrices too.
    """
    values, axes = np.linalg.eigh(symmetric)
    return np.asarray((axes * function(np.maximum(values, 0))) @ axes.T)
