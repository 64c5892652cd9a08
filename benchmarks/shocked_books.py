"""Loan tapes in which every loan's hazard of default carries one hidden factor, and their true futures."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from riskcast.numerics.arrays import Floats

HORIZON = 6
SPEC: dict[str, Any] = {
    "data": {"subject": "id", "time": "month", "status": "status", "active_codes": ["open"], "clock": "calendar"},
    "event": {"name": "default", "codes": ["default"]},
    "exits": [{"name": "payoff", "codes": ["payoff"]}],
    "period": 1,
    "horizon": HORIZON,
    "covariates": [{"column": "score"}, {"column": "strain"}],
}
_STRAIN_PERSISTENCE = 0.9


@dataclass(frozen=True)
class Factor:
    """On the log hazard. A spike lasts two months and ends six before the tape does; a step is 12 to 24 before."""

    sd: float = 0
    persistence: float = 0
    spike: float = 0
    step: float = 0

    def past(self, months: int, random: np.random.Generator) -> Floats:
        path = np.empty(months + 1)
        path[0] = self.sd * random.normal()
        for month in range(months):
            path[month + 1] = self.after(path[month], random)
        path[months - 7 : months - 5] += self.spike
        path[months - random.integers(12, 25) :] += self.step * random.choice([-1, 1])
        return path

    def after(self, now: Floats, random: np.random.Generator) -> Floats:
        if not self.sd:
            return now
        return self.persistence * now + self.sd * np.sqrt(1 - self.persistence**2) * random.normal(size=np.shape(now))


def tape(loans: int, months: int, factor_sd: float, persistence: float, seed: int) -> pl.DataFrame:
    random = np.random.default_rng(seed)
    return tape_under(Factor(factor_sd, persistence).past(months, random), loans, random)


def tape_under(factor: Floats, loans: int, random: np.random.Generator) -> pl.DataFrame:
    """Half of the loans are there from the start, and the rest arrive evenly. `economy` has no effect."""
    months, reports = len(factor) - 1, []
    opened, economy = np.maximum(random.integers(-months, months, loans), 0), Factor(1, 0.9).past(months, random)
    score, strain, is_open = random.normal(size=loans), random.normal(size=loans), np.ones(loans, dtype=bool)
    for month in range(months + 1):
        default_rate, payoff_rate = _rates(score, strain, factor[month])
        luck = random.exponential(size=(2, loans))
        defaults, repays = (month > opened) & (luck[0] < default_rate), (month > opened) & (luck[1] < payoff_rate)
        strain = _next_strain(strain, random)
        status = pl.Series(["open", "payoff", "default"]).gather(np.maximum(2 * defaults, repays))
        report = {"id": np.arange(loans), "month": month, "status": status, "score": score, "strain": strain}
        reports.append(pl.DataFrame(report | {"economy": economy[month]}).filter(is_open & (month >= opened)))
        is_open &= ~(defaults | repays)
    return pl.concat(reports).sort("id", "month")


def true_chances(now: pl.DataFrame, factor: Factor, state: float, futures: int, random: np.random.Generator) -> Floats:
    """Horizons by futures by loans: the chance of default, given that future's factor and strains."""
    score, strain = now["score"].to_numpy(), np.tile(now["strain"].to_numpy(), (futures, 1))
    level, active, chances = np.full((futures, 1), state), 1.0, []
    for _ in range(HORIZON):
        default_rate, payoff_rate = _rates(score, strain, level := factor.after(level, random))
        chances.append(active * -np.expm1(-default_rate))
        active = active * np.exp(-default_rate - payoff_rate)
        strain = _next_strain(strain, random)
    return np.cumsum(chances, axis=0)


def _rates(score: Floats, strain: Floats, factor: Floats) -> tuple[Floats, Floats]:
    return np.exp(-5.3 - 0.5 * score + 0.6 * strain + factor), np.exp(-4.3 + 0.2 * score)


def _next_strain(strain: Floats, random: np.random.Generator) -> Floats:
    return _STRAIN_PERSISTENCE * strain + random.normal(0, np.sqrt(1 - _STRAIN_PERSISTENCE**2), strain.shape)
