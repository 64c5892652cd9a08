"""Machine code for the loops that NumPy cannot express.

A function's cache notices changes to its own file only. So it calls no compiled function of another file but `decay`;
after changing that one, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a float to a whole number, and leaves that number in its lowest bits.
_ROUNDER = 1.5 * 2**52
_TAYLOR = tuple((1 / np.cumprod(np.arange(1.0, 14)))[::-1].tolist())


def compiled(function: Function) -> Function:
    """Compiled on first use, and free of the GIL."""
    try:
        return cast(Function, numba.njit(cache=True, **_SETTINGS)(function))
    except RuntimeError:
        # Nowhere to write a cache, as in a read-only container.
        return cast(Function, numba.njit(**_SETTINGS)(function))


@compiled
def decay(rate: float) -> tuple[float, float]:
    """exp(−rate) and 1 − exp(−rate), each to full precision, for a rate within ±700.

    A loop over this runs on vector instructions, which a call to the C library's `exp` would prevent.
    """
    rounded = np.float64(_ROUNDER - rate / (_LOG_2_HIGH + _LOG_2_LOW))
    halvings = _ROUNDER - rounded
    rest, series = halvings * _LOG_2_HIGH - rate + halvings * _LOG_2_LOW, 0.0
    for at in range(len(_TAYLOR)):
        series = series * rest + _TAYLOR[at]
    power = np.int64((rounded.view(np.int64) + 1023) << 52).view(np.float64)
    return power + power * series * rest, (1 - power) - power * series * rest
