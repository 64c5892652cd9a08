"""Work in parts that may run anywhere and in any order, and give the same result."""

from collections.abc import Callable
from dataclasses import dataclass

from riskcast.progress import Progress, between

RunPart = Callable[[int, Progress], bytes]


@dataclass(frozen=True)
class Split:
    count: int
    run: RunPart
    shared: bytes
    """What another process needs, besides the data, the spec and the seed, to run parts too."""


Spread = Callable[[Split, Progress], list[bytes]]
"""Gets every part run, and gives their results in order."""


def in_turn(split: Split, progress: Progress) -> list[bytes]:
    return [split.run(at, share_of(progress, at, split.count)) for at in range(split.count)]


def share_of(progress: Progress, at: int, count: int) -> Progress:
    return between(progress, at / count, (at + 1) / count)
