"""Loans are taken in batches, so that a long life needs no more memory."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from riskcast.numerics.progress import Progress
from riskcast.numerics.threads import cores, thread_map
from riskcast.prediction.request import PredictionRequest

Part = TypeVar("Part")
_POINTS_AT_ONCE = 2**22
_MOST_THREADS = 4


def in_batches(
    work: Callable[[slice], Part], request: PredictionRequest, reach: int, progress: Progress, stage: str
) -> Iterator[Part]:
    count = len(request.scenarios)
    size = max(1, min(_POINTS_AT_ONCE // reach, 4 * request.model.fitted.TYPICAL_ROWS))
    batches = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    with thread_map(min(len(batches), _MOST_THREADS)) as each:
        # A few at a time, so that a job can report its progress and be cancelled.
        for at in range(0, len(batches), step := min(cores(), _MOST_THREADS)):
            progress(at / len(batches), stage)
            yield from each(work, batches[at : at + step])
