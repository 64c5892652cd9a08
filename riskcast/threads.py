"""Work shared over the cores, in an order that does not depend on them."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Each = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def thread_map(most: int) -> Iterator[Each]:
    """An ordered `map` over the cores. BLAS keeps to one thread, since the products are small."""
    count = min(cores(), most)
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count) as pool:
        yield pool.map if count > 1 else map


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
