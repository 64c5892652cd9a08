"""numba's cache of machine code, for file systems that are read-only or full.

numba passes over a folder that it cannot write to, even if the code is there, and fails if it then cannot save.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import caching

# numba's own order: NUMBA_CACHE_DIR, beside the source, and the user's cache folder.
_LOCATORS = (caching.UserProvidedCacheLocator, caching.InTreeCacheLocator, caching.UserWideCacheLocator)
_UNUSABLE = (OSError, EOFError, pickle.UnpicklingError)


class KernelCache(caching.NullCache):
    """Reads each folder up to the first that is writable, and saves to that one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._readable: list[Any] = []
        self._writable: list[Any] = []
        for locator in _LOCATORS:
            if cache := _open(locator, function):
                self._readable.append(cache)
                self._writable.append(cache)
                break
            if cache := _open(type(locator.__name__, (_ReadOnly, locator), {}), function):
                self._readable.append(cache)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        for cache in self._readable:
            with suppress(*_UNUSABLE):
                if (compiled := cache.load_overload(sig, target_context)) is not None:
                    return compiled
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        for cache in self._writable:
            with suppress(*_UNUSABLE):
                cache.save_overload(sig, cres)


class _ReadOnly:
    def ensure_cache_path(self) -> None:
        """Leaves out numba's trial write."""


def _open(locator: Any, function: Callable[..., Any]) -> Any:
    """The function's cache in this locator's folder, or None if the locator refuses it."""

    class Implementation(caching.CompileResultCacheImpl):
        _locator_classes = [locator]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class = Implementation

    with suppress(RuntimeError):
        return Cache(function)  # type: ignore[no-untyped-call]
    return None
