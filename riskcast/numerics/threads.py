"""One budget of threads for a process, and work shared over them in an order that does not depend on it."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from riskcast.errors import InputError

BUDGET = "RISKCAST_THREADS"
_MOST_THREADS = 1024
_POOL_NAME = "riskcast-map"
_POOLS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "POLARS_MAX_THREADS")

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


def cores(processes: int = 1) -> int:
    """The threads that this process may keep busy: the budget if one is set, or else its share of the machine."""
    if budget := os.environ.get(BUDGET):
        if not (budget.isdecimal() and 1 <= int(budget) <= _MOST_THREADS):
            raise InputError("invalid_setting", f"{BUDGET}: use a whole number from 1 to {_MOST_THREADS}, or unset it.")
        return int(budget)
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(min(allowed, cpu_quota()) // processes))


def budget_environment(threads: int) -> dict[str, str]:
    """Holds a new process to this many threads. The compiled kernels have no pool but `thread_map`'s."""
    return dict.fromkeys((BUDGET, *_POOLS), str(threads))


def limit_threads(threads: int) -> None:
    """For this process and its children. Polars sizes its pool as it is imported, so of it only the children hear."""
    os.environ.update(budget_environment(threads))
    _thread_pools().limit(limits=threads)


@contextmanager
def thread_map(most: int) -> Iterator[Mapper]:
    """An ordered `map` over the cores. BLAS keeps to one thread, since the products are small.

    Inside another's work, the cores are taken already, so it is the plain `map`.
    """
    if threading.current_thread().name.startswith(_POOL_NAME):
        yield map
        return
    count = min(cores(), most)
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(count, _POOL_NAME) as pool:
        yield pool.map if count > 1 else map


@cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> float:
    """The cores' worth of time that a container or a systemd unit allows, rounded up; infinite if there is no limit."""
    folders = [root, root / "cpu"]
    with suppress(OSError):
        own = Path(membership.read_text().rpartition("0::/")[2].partition("\n")[0])
        folders += [root / each for each in (own, *own.parents)]
    quota = math.inf
    for folder in folders:
        # Version 2 of cgroups, then version 1. No limit is "max" in the one and −1 in the other.
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                time, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                quota = min(quota, math.ceil(time / period)) if time > 0 else quota
    return quota


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()
