"""A bound on what all requests together hold: bytes in memory or on disk, or places."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from riskcast_service.overload.shedding import OverloadedError
from riskcast_service.settings import Settings


@dataclass
class Budget:
    settings: Settings
    limit: str
    """The name of the setting."""
    what: str
    held: int = 0

    @contextmanager
    def take_one(self) -> Iterator[None]:
        with Reservation(self) as reservation:
            reservation.grow_to(1)
            yield


@dataclass
class Reservation:
    """One request's part of a budget, for the length of a `with` block. Its first `size` is never refused."""

    budget: Budget
    size: int = 0

    def __enter__(self) -> Self:
        self.budget.held += self.size
        return self

    def __exit__(self, *_: object) -> None:
        self.budget.held -= self.size

    def grow_to(self, size: int) -> None:
        """A request that is alone may exceed the budget, since it would otherwise be told to retry for ever."""
        if size <= self.size:
            return
        budget, others = self.budget, self.budget.held - self.size
        if others and others + size > getattr(budget.settings, budget.limit):
            raise OverloadedError(budget.settings, budget.limit, budget.what)
        budget.held, self.size = others + size, size
