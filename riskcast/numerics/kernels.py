"""Machine code for the loops that NumPy cannot express.

A kernel has one signature, read from its annotations, and its arguments are converted to that. So once it is loaded,
no input can make it compile again. It allocates nothing: its caller passes fresh arrays for the results. That spares
numba's runtime and its versions of NumPy's functions, which are slow to compile.

A kernel's cache notices changes to its own file only. So it calls no subroutine of another file but `decay`; after
changing that one, delete the `__pycache__` folders.
"""

import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Annotated, Any, Generic, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

from riskcast.numerics.arrays import Flags, Floats, Ints

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# Arrays, by their number of axes.
Floats1 = Annotated[Floats, np.float64, 1]
Floats2 = Annotated[Floats, np.float64, 2]
Floats3 = Annotated[Floats, np.float64, 3]
Floats4 = Annotated[Floats, np.float64, 4]
Ints1 = Annotated[Ints, np.int64, 1]
Ints2 = Annotated[Ints, np.int64, 2]
Flags1 = Annotated[Flags, np.bool_, 1]
Flags2 = Annotated[Flags, np.bool_, 2]
Complexes1 = Annotated[NDArray[np.complex128], np.complex128, 1]
Complexes2 = Annotated[NDArray[np.complex128], np.complex128, 2]

_SETTINGS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": True}
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a float to a whole number, and leaves that number in its lowest bits.
_ROUNDER = 1.5 * 2**52
_TAYLOR = tuple((1 / np.cumprod(np.arange(1.0, 14)))[::-1].tolist())

_loading = threading.Lock()
_unregistered: list[Callable[..., Any]] = []


class Kernel(Generic[Arguments, Result]):
    """A function that is compiled, or read from the cache, on first use. It runs free of the GIL."""

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        update_wrapper(self, function)
        self._function, self._kinds = function, _kinds_in(function)
        self.machine_code: Any = None

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        if self.machine_code is None:
            self.load()
        try:
            result: Result = self.machine_code(*arguments)
        except TypeError:
            # numba refuses any other signature before it runs anything.
            result = self.machine_code(*(_converted(*pair) for pair in zip(arguments, self._kinds, strict=True)))
        return result

    def load(self) -> None:
        # Importing numba takes a while, and reading a file or a spec needs no kernel.
        import numba
        from numba.extending import register_jitable

        from riskcast.numerics.kernel_cache import KernelCache

        with _loading:
            while _unregistered:
                register_jitable(**_SETTINGS)(_unregistered.pop())
            if self.machine_code is not None:
                return
            signature = tuple(numba.typeof(_example(kind)) for kind in self._kinds)  # type: ignore[no-untyped-call]
            machine_code = numba.njit(nogil=True, **_SETTINGS)(self._function)
            # With NUMBA_DISABLE_JIT, the function stays Python.
            if machine_code is not self._function:
                machine_code._cache = KernelCache(self._function)
                machine_code.compile(signature)
                machine_code.disable_compile()
            self.machine_code = machine_code


def subroutine(function: Function) -> Function:
    """A function that kernels may call. Called from Python, it stays Python."""
    _unregistered.append(function)
    return function


@cache
def _kinds_in(annotated: Any) -> list[Any]:
    return [kind for name, kind in get_type_hints(annotated, include_extras=True).items() if name != "return"]


def _example(kind: Any) -> Any:
    """A kind is an array of so many axes, a named tuple of kinds, or a scalar."""
    if get_origin(kind) is Annotated:
        _, dtype, axes = get_args(kind)
        return np.empty((1,) * axes, dtype)
    return kind(*map(_example, _kinds_in(kind))) if issubclass(kind, tuple) else kind()


def _converted(value: Any, kind: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.astype(kind.__metadata__[0], order="C", casting="safe", copy=not value.flags.behaved)
    return kind(*map(_converted, value, _kinds_in(kind))) if isinstance(value, tuple) else kind(value)


@subroutine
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
