"""What every measurement shares: the check that answers agree, interleaved timing, and a row of the table."""

import gc
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from enum import Enum
from importlib import import_module
from multiprocessing import get_context
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riskcast.numerics.arrays import Floats


class Ratio(Enum):
    """What a row's ratio means, with the words that follow its figure."""

    SPEED = "× as fast"
    """Their time over ours."""
    COST = "× as much"
    """Our time or memory over theirs."""
    SHARE = "% of its rate"
    """Our throughput over theirs."""

    def show(self, ratios: Floats) -> str:
        """The median round, then the lowest and the highest."""
        scaled = 100 * ratios if self is Ratio.SHARE else ratios
        return f"**{figure(float(np.median(scaled)))}{self.value}** ({figure(scaled.min())} to {figure(scaled.max())})"


@dataclass(frozen=True)
class Row:
    work: str
    beside: str
    ratios: Floats
    """One for each round."""
    kind: Ratio
    measured: str
    """Both sides' own figures."""
    costs: dict[str, str] = field(default_factory=dict)
    """Printed under the table, for sizing a deployment."""


def compared(
    work: str, beside: str, ours: Floats, theirs: Floats, kind: Ratio, costs: dict[str, str] | None = None
) -> Row:
    """From both sides' seconds in each round."""
    ratios = theirs / ours if kind is Ratio.SPEED else ours / theirs
    return Row(work, beside, ratios, kind, f"{seconds(ours)}; {seconds(theirs)}", costs or {})


def agree(what: str, ours: ArrayLike, theirs: ArrayLike, within: ArrayLike) -> None:
    """Ends the run unless every difference is `within` its bound."""
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.shape != theirs.shape or not ours.size:
        raise SystemExit(f"The answers differ in {what}: their shapes are {ours.shape} and {theirs.shape}.")
    if not (worst := np.max(np.abs(ours - theirs) / within)) <= 1:
        raise SystemExit(f"The answers differ in {what}, by {worst:.3g} times what is allowed.")


def timed(call: Callable[[], object], repeats: int = 1) -> Callable[[], float]:
    """A side for `interleave`: the seconds that one call takes."""

    def side() -> float:
        started = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - started) / repeats

    return side


def interleave(*sides: Callable[[], ArrayLike], rounds: int) -> list[Floats]:
    """Each side's figure in each round. The order turns about, so that a drift in the machine's speed favours none."""
    figures: list[list[ArrayLike]] = [[] for _ in sides]
    for at in range(rounds):
        for side, own in list(zip(sides, figures, strict=True))[:: -1 if at % 2 else 1]:
            gc.collect()
            # BLAS and OpenMP threads spin for a moment after their work, on the cores that the next side needs.
            time.sleep(0.2)
            own.append(side())
    return [np.array(own, dtype=float) for own in figures]


def apart(function: Callable[..., Any], *arguments: object) -> Any:
    """Calls it in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def rows_of(name: str, scale: float) -> list[Row]:
    return list(import_module(f"benchmarks.speed.{name}").measure(scale))


def figure(value: float) -> str:
    """To three digits at most, with no exponent."""
    return f"{float(f'{value:.3g}' if value >= 1 else f'{value:.2g}'):,.10g}"


def seconds(times: ArrayLike) -> str:
    """Their median, in a fitting unit."""
    median = float(np.median(times))
    unit, size = ("s", 1) if median >= 1 else ("ms", 1e-3) if median >= 1e-3 else ("µs", 1e-6)
    return f"{figure(median / size)} {unit}"
