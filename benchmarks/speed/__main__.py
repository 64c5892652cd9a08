"""Measure the named rows, or all, and print the table of docs/reference/performance.md. Fails if answers differ."""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import distributions
from pathlib import Path

import psutil
from threadpoolctl import threadpool_info

from benchmarks.speed.harness import Row, apart, rows_of
from benchmarks.studies import print_table
from riskcast.numerics.threads import budget_environment, cores

# Each is a module here, with a `measure(scale)` that yields rows.
NAMES = (
    "fit",
    "shapes",
    "refit",
    "growth",
    "subject",
    "throughput",
    "latency",
    "batch",
    "portfolio",
    "provision",
    "joint",
)
_PACKAGES = ("numpy", "numba", "polars", "fastapi", "glum", "statsmodels", "lifelines", "jmstate")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {' '.join(NAMES)}")
    parser.add_argument("--scale", type=float, default=1, help="a share of the full sizes, for a quick trial")
    asked = parser.parse_args()
    if unknown := set(asked.names) - set(NAMES):
        parser.error(f"there is no row {min(unknown)}; choose from {' '.join(NAMES)}")
    if not 0 < asked.scale <= 1:
        parser.error("--scale must be over 0 and at most 1")
    os.environ.update(budget_environment(cores()))
    rows: list[Row] = []
    try:
        for name in asked.names or NAMES:
            started = time.monotonic()
            # In a process of its own, so that no peer's threads or memory are left to the next.
            rows += apart(rows_of, name, asked.scale)
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    finally:
        _report(rows, asked.scale)


def _report(rows: list[Row], scale: float) -> None:
    cells = ((row.work, row.beside, row.kind.show(row.ratios), row.measured) for row in rows)
    print_table(("work", "compared with", "ratio (range)", "medians"), cells)
    if costs := [cost for row in rows for cost in row.costs.items()]:
        print_table(("cost", "measured"), costs)
    print(f"\n{_hardware()}")
    if scale < 1:
        print(f"A trial at {scale:g} of the full sizes, so the figures are not those of the manual.", flush=True)


def _hardware() -> str:
    described = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    model = next((line.partition(": ")[2] for line in described if line.startswith("model name")), platform.machine())
    blas = next((each for each in threadpool_info() if each["user_api"] == "blas"), {})
    # A row that needs no peer also runs where they are not installed.
    installed = {each.name.lower(): each.version for each in distributions()}
    packages = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"{model}, {os.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GiB; {cores()} threads; "
        f"{blas.get('internal_api', 'system BLAS')} ({blas.get('architecture', 'its own')} kernels); "
        f"Python {platform.python_version()}, {packages}."
    )


if __name__ == "__main__":
    main()
