"""Work in parts that may run anywhere and in any order, and give the same result."""

from collections.abc import Callable
from dataclasses import dataclass

from riskcast.numerics.progress import Progress, subprogress

RunPart = Callable[[int, Progress], bytes]


@dataclass(frozen=True)
class FanOut:
    count: int
    run: RunPart
    shared: bytes
    """What another process needs, besides the data, the spec and the seed, to run parts too."""


Executor = Callable[[FanOut, Progress], list[bytes]]
"""Gets every part run, and gives their results in order."""


def run_serially(split: FanOut, progress: Progress) -> list[bytes]:
    return [split.run(at, part_progress(progress, at, split.count)) for at in range(split.count)]


def part_progress(progress: Progress, at: int, count: int) -> Progress:
    return subprogress(progress, at / count, (at + 1) / count)
