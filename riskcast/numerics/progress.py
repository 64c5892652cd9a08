"""How long work reports on itself."""

from collections.abc import Callable
from itertools import count

Progress = Callable[[float, str], None]
"""Called with the share done and the stage's name, perhaps from several threads. It may raise to stop the work."""


def silent(share: float, stage: str) -> None:
    """The default `Progress`."""


def subprogress(progress: Progress, start: float, stop: float) -> Progress:
    """A part's progress as a stretch of the whole."""
    return lambda share, stage: progress(start + share * (stop - start), stage)


def ticker(progress: Progress, start: float, stop: float, stage: str) -> Callable[[], None]:
    """For a stage whose number of steps is not known: each one takes it a little nearer its end."""
    done = count()
    return lambda: progress(stop - (stop - start) / (1 + next(done) / 25), stage)
