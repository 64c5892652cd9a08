"""A token bucket for each key. It holds one second's worth of requests, and each process has its own."""

import math
import time
from collections.abc import Callable

from riskcast_service.errors import HttpError
from riskcast_service.settings import PREFIX


class RateLimiter:
    def __init__(self, per_second: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._rate, self._capacity, self._clock = per_second, max(per_second, 1), clock
        self._buckets: dict[str, tuple[float, float]] = {}

    def consume(self, caller: str) -> None:
        now = self._clock()
        tokens, updated_at = self._buckets.get(caller, (self._capacity, now))
        tokens = min(self._capacity, tokens + (now - updated_at) * self._rate)
        if tokens < 1:
            detail = (
                f"This key is over its limit of {self._rate:g} requests a second ({PREFIX}MAX_REQUESTS_PER_SECOND). "
                "Slow down, or send subjects in batches."
            )
            raise HttpError(429, "rate_limited", detail, {"Retry-After": str(math.ceil((1 - tokens) / self._rate))})
        self._buckets[caller] = tokens - 1, now
