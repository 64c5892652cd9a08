"""Loan tapes in which every hazard carries one hidden, persistent factor."""

from typing import Any

import numpy as np
import polars as pl

SPEC: dict[str, Any] = {
    "data": {"subject": "id", "time": "month", "status": "status", "active_codes": ["open"], "clock": "calendar"},
    "event": {"name": "default", "codes": ["default"]},
    "exits": [{"name": "payoff", "codes": ["payoff"]}],
    "period": 1,
    "horizon": 6,
    "covariates": [{"column": "score"}, {"column": "strain"}],
}


def tape(loans: int, months: int, factor_sd: float, persistence: float, seed: int) -> pl.DataFrame:
    """Half of the loans are there from the start, and the rest arrive evenly."""
    random, reports = np.random.default_rng(seed), []
    opened = np.maximum(random.integers(-months, months, loans), 0)
    score, strain, factor = random.normal(size=loans), random.normal(size=loans), random.normal()
    is_open = np.ones(loans, dtype=bool)
    for month in range(months + 1):
        luck = random.exponential(size=(2, loans))
        defaults = (month > opened) & (luck[0] < np.exp(-5.3 - 0.5 * score + 0.6 * strain + factor_sd * factor))
        repays = (month > opened) & (luck[1] < np.exp(-4.3 + 0.2 * score))
        strain = 0.9 * strain + random.normal(0, np.sqrt(1 - 0.81), loans)
        factor = persistence * factor + random.normal(0, np.sqrt(1 - persistence**2))
        status = pl.Series(["open", "payoff", "default"]).gather(np.maximum(2 * defaults, repays))
        report = {"id": np.arange(loans), "month": month, "status": status, "score": score, "strain": strain}
        reports.append(pl.DataFrame(report).filter(is_open & (month >= opened)))
        is_open &= ~(defaults | repays)
    return pl.concat(reports).sort("id", "month")
