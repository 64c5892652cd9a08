"""A bucket of requests for each key. It holds one second's worth, and belongs to this process alone."""

import math
import time
from collections.abc import Callable

from riskcast_service.errors import RefusedError
from riskcast_service.settings import PREFIX


class Rates:
    def __init__(self, per_second: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._size, self._clock = per_second, max(per_second, 1), clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def spend(self, caller: str) -> None:
        now = self._clock()
        left, then = self._buckets.get(caller, (self._size, now))
        left = min(self._size, left + (now - then) * self._rate)
        if left < 1:
            detail = (
                f"This key is over its limit of {self._rate:g} requests a second ({PREFIX}MAX_REQUESTS_PER_SECOND). "
                "Slow down, or send subjects in batches."
            )
            raise RefusedError(429, "rate_limited", detail, {"Retry-After": str(math.ceil((1 - left) / self._rate))})
        self._buckets[caller] = left - 1, now
