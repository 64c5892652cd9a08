"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[float, str], None]
"""Called with the share done and the stage's name, perhaps from several threads. It may raise to stop the work."""


def silent(share: float, stage: str) -> None:
    """The default `Progress`."""


def between(progress: Progress, start: float, stop: float) -> Progress:
    """A part's progress as a stretch of the whole."""
    return lambda share, stage: progress(start + share * (stop - start), stage)
