"""What is said of a portfolio."""

from dataclasses import dataclass
from typing import Literal

import polars as pl

from riskcast.errors import Notice
from riskcast.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Quantile:
    level: float
    values: Floats


@dataclass(frozen=True)
class VarianceShares:
    """They add up to 1."""

    chance: Floats
    parameters: Floats
    shock: Floats


@dataclass(frozen=True)
class EventCount:
    """By horizon."""

    expected: Floats
    lower: Ints
    upper: Ints
    quantiles: list[Quantile]
    variance_shares: VarianceShares


@dataclass(frozen=True)
class Loss:
    """Discounted to the landmark, and by horizon."""

    expected: Floats
    lower: Floats
    upper: Floats
    quantiles: list[Quantile]
    variance_shares: VarianceShares
    value_at_risk: Floats
    expected_shortfall: Floats
    tail_level: float
    by_period: Floats
    """The expected loss in each period, up to the longest horizon."""


@dataclass(frozen=True, kw_only=True)
class Group:
    subject_count: int
    events: EventCount
    losses: Loss | None
    method: Literal["resample", "analytic"]


@dataclass(frozen=True, kw_only=True)
class Segment(Group):
    name: str


@dataclass(frozen=True, kw_only=True)
class Portfolio(Group):
    landmark: str | int | float | None
    """None where subjects have different landmarks."""
    horizons: tuple[int, ...]
    level: float
    draws: int
    seed: int
    shock: Literal["calibrated", "none"]
    segments: list[Segment]
    warnings: list[Notice]

    def to_frame(self) -> pl.DataFrame:
        """A row for each horizon. If there are segments, theirs follow those of the whole, whose `segment` is null."""
        whole = self._frame(self)
        if not self.segments:
            return whole
        named = [(None, whole), *((each.name, self._frame(each)) for each in self.segments)]
        return pl.concat(frame.select(pl.lit(name, pl.String).alias("segment"), pl.all()) for name, frame in named)

    def _frame(self, group: Group) -> pl.DataFrame:
        columns: dict[str, object] = {"horizon": self.horizons}
        for prefix, total in (("", group.events), ("loss_", group.losses)):
            if total:
                tail = ("value_at_risk", "expected_shortfall") if prefix else ()
                columns |= {prefix + name: getattr(total, name) for name in ("expected", "lower", "upper", *tail)}
                columns |= {f"{prefix}quantile_{each.level:g}": each.values for each in total.quantiles}
        return pl.DataFrame(columns)
