"""Simulated loan books whose defaults follow unemployment, for the study of scenarios and for its tests."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

EFFECT, MEAN, PAYOFF = 0.25, 6.0, 0.01
HORIZON = 6


def wander(rng: np.random.Generator, shape: tuple[int, ...], sd: float, persistence: float) -> np.ndarray:
    """A stationary autoregression along the last axis."""
    found = rng.normal(0, sd, shape)
    for at in range(1, shape[-1]):
        found[..., at] = persistence * found[..., at - 1] + np.sqrt(1 - persistence**2) * found[..., at]
    return found


@dataclass
class Book:
    """Month t runs from time t to t + 1, and its hazard uses unemployment at time t."""

    tape: pl.DataFrame
    unemployment: np.ndarray
    """Regions by times, to `HORIZON` past the tape's end."""
    hidden: np.ndarray
    months: int
    effect: float
    hidden_sd: float

    @classmethod
    def simulate(
        cls,
        seed: int,
        loans: int = 6000,
        months: int = 60,
        regions: int = 1,
        hidden_sd: float = 0,
        effect: float = EFFECT,
    ) -> "Book":
        rng, times = np.random.default_rng(seed), months + HORIZON + 1
        unemployment = MEAN + wander(rng, (1, times), 1.5, 0.93)
        if regions > 1:
            unemployment = unemployment + wander(rng, (regions, times), 0.8, 0.9) + rng.normal(0, 1.5, (regions, 1))
        book = cls(pl.DataFrame(), unemployment, wander(rng, (times,), hidden_sd, 0.9), months, effect, hidden_sd)
        risk, region = rng.normal(size=loans), rng.integers(regions, size=loans)
        entry = rng.integers(-months // 2, months, loans).clip(0)
        chances = book.chances(risk, region, np.arange(months), book.hidden[:months])
        status = np.where(rng.random(chances.shape) < chances, 1, 2 * (rng.random(chances.shape) < PAYOFF))
        status = np.pad(status * (np.arange(months) >= entry[:, None]), ((0, 0), (1, 0)))
        end = np.where(status.any(axis=1), (status > 0).argmax(axis=1), months)
        loan, t = ((np.arange(months + 1) >= entry[:, None]) & (np.arange(months + 1) <= end[:, None])).nonzero()
        codes = np.array(["open", "default", "paid"])[status[loan, t]]
        book.tape = pl.DataFrame({"id": loan, "t": t, "status": codes, "risk": risk[loan], "region": region[loan]})
        return book

    def chances(self, risk: np.ndarray, region: np.ndarray, months: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        economy = self.effect * (self.unemployment[region][:, months] - MEAN) + hidden
        return -np.expm1(-np.exp(-5.3 + 0.6 * risk[:, None] + economy))

    def future_counts(self, rng: np.random.Generator, futures: int) -> np.ndarray:
        """Defaults within the horizon, with unemployment on its known path and the hidden factor drawn afresh."""
        now, counts = self.tape.filter(t=self.months, status="open"), []
        for _ in range(futures):
            hidden = [self.hidden[self.months - 1]]
            for shock in rng.normal(0, self.hidden_sd * np.sqrt(1 - 0.9**2), HORIZON):
                hidden.append(0.9 * hidden[-1] + shock)
            months = self.months + np.arange(HORIZON)
            chances = self.chances(now["risk"].to_numpy(), now["region"].to_numpy(), months, np.array(hidden[1:]))
            stays = (1 - chances) * (1 - PAYOFF)
            counts.append((rng.random(now.height) < (stays.cumprod(axis=1) / stays * chances).sum(axis=1)).sum())
        return np.array(counts)

    def tables(self, *, with_future: bool = False) -> dict[str, pl.DataFrame]:
        known = self.unemployment if with_future else self.unemployment[:, : self.months + 1]
        region, t = np.indices(known.shape).reshape(2, -1)
        return {"economy": pl.DataFrame({"region": region, "t": t, "unemployment": known.ravel()})}

    def scenario(self, region: int = 0) -> dict[str, list[float]]:
        return {"unemployment": self.unemployment[region, self.months + 1 :].tolist()}

    def spec(self, *others: dict[str, Any], **series: Any) -> dict[str, Any]:
        """`series` are more fields of the covariate of unemployment."""
        key = {"key": "region"} if len(self.unemployment) > 1 else {}
        return {
            "data": {"subject": "id", "time": "t", "status": "status", "active_codes": ["open"], "clock": "calendar"},
            "event": {"name": "default", "codes": ["default"]},
            "exits": [{"name": "payoff", "codes": ["paid"]}],
            "period": 1,
            "horizon": HORIZON,
            "joins": [{"dataset": "economy", "time": "t", "columns": ["unemployment"], **key}],
            "covariates": [
                {"column": "unemployment", "process": "external", **series},
                *(others or [{"column": "risk"}]),
            ],
        }
