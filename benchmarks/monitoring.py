"""How often monitoring raises a false alert in a year of monthly looks, and how soon it finds a real fault.

    python -m benchmarks.monitoring [books, default 30] [first seed, default 1000]

Each book has 3,000 amortising loans, and seasons, since none is made after the fit. The model is fitted to 36 months
and never refitted. A fault begins in month 37, and counts as found if its alert is raised by month 39. The default
thresholds were chosen on seeds below 100, and on two real books.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks import shocked_books
from benchmarks.studies import print_table

LOANS, FITTED = 3000, 36
KINDS = ("count_high", "count_low", "auc_fall", "miscalibration", "drift")
SPEC: dict[str, Any] = shocked_books.SPEC | {
    "horizon": 12,
    "covariates": [{"column": name} for name in ("score", "strain", "age", "balance")],
}


@dataclass(frozen=True)
class Future:
    months: int = 3
    rise: float = 1
    """Multiplies every hazard of default."""
    signal: float = 1
    """The share of the covariates' effect that remains."""
    shift: float = 0
    """Added to everyone's strain each month, in standard deviations."""


FAULTS = {
    "defaults double": Future(rise=2),
    "defaults triple": Future(rise=3),
    "the covariates lose half their effect": Future(signal=0.5),
    "a covariate moves 0.25 SD a month": Future(shift=0.25),
}


def tape(seed: int, future: Future, cycle_sd: float = 0) -> pl.DataFrame:
    """One seed gives the same first 36 months, whatever the future."""
    random, factor, reports = np.random.default_rng(seed), shocked_books.Factor(cycle_sd, 0.9), []
    opened, amount = random.integers(-24, FITTED, LOANS), random.lognormal(0, 0.3, LOANS)
    (score, strain), is_open = random.normal(size=(2, LOANS)), np.ones(LOANS, dtype=bool)
    level = np.array(cycle_sd * random.normal())
    for month in range(FITTED + future.months + 1):
        now, age, level = future if month > FITTED else Future(), month - opened, factor.after(level, random)
        # The last term keeps the mean hazard as it is when the signal fades.
        risk = now.signal * (0.6 * strain - 0.7 * score) + 0.42 * (1 - now.signal**2)
        luck, exposed = random.exponential(size=(2, LOANS)), (age > 0) & (month > 0)
        defaults = exposed & (luck[0] < now.rise * np.exp(-4.9 + risk + 0.005 * age + level))
        repays = exposed & (luck[1] < 0.008)
        strain = 0.9 * strain + random.normal(now.shift, 0.44, LOANS)
        status = pl.Series(["open", "payoff", "default"]).gather(np.maximum(2 * defaults, repays))
        report = {"id": np.arange(LOANS), "month": month, "status": status, "score": score, "strain": strain}
        reports.append(
            pl.DataFrame(report | {"age": age, "balance": amount * (1 - age / 84)}).filter(is_open & (age >= 0))
        )
        is_open &= ~(defaults | repays)
    return pl.concat(reports).sort("id", "month")


def study(seed: int) -> dict[str, riskcast.Monitoring]:
    """Every book has a calm year. One in three also meets each fault, and another third a year with a credit cycle."""
    calm = tape(seed, Future(12))
    model = riskcast.fit(calm.filter(pl.col("month") <= FITTED), SPEC)
    found = {"nothing, for a year": model.monitor(calm)}
    if seed % 3 == 0:
        found |= {name: model.monitor(tape(seed, future)) for name, future in FAULTS.items()}
    if seed % 3 == 1:
        cyclic = tape(seed, Future(12), cycle_sd=0.3)
        found["its usual cycle, for a year"] = riskcast.fit(cyclic.filter(pl.col("month") <= FITTED), SPEC).monitor(
            cyclic
        )
    return found


def main(books: int = 30, first_seed: int = 1000) -> None:
    tallies: dict[str, Counter[str]] = {}
    for seed in range(first_seed, first_seed + books):
        for name, found in study(seed).items():
            tally, kinds = tallies.setdefault(name, Counter()), {each.kind for each in found.alerts}
            outside = found.to_frame().select(~pl.col("observed").round().is_between("lower", "upper")).to_series()
            tally.update({"books": 1, "any alert": bool(kinds), "a count outside its 95% interval": outside.any()})
            tally.update(kinds)
    columns = ("books", "any alert", *KINDS, "a count outside its 95% interval")
    print_table(
        ("what happens", *columns), ((name, *(int(each[at]) for at in columns)) for name, each in tallies.items())
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
