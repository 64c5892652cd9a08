"""Forecasts from the end of simulated books, beside many true futures of each.

python -m benchmarks.portfolio_coverage [--books 60] [--first-seed 4000]
"""

import argparse
from functools import partial

import numpy as np
import polars as pl

import riskcast
from benchmarks.shocked_books import SPEC, Factor, tape_under, true_chances
from benchmarks.studies import print_table, repeat, require

HORIZONS = (3, 6)
FACTORS = {
    "none": Factor(),
    "persistent: SD 0.3, persistence 0.9": Factor(sd=0.3, persistence=0.9),
    "persistent: SD 0.5, persistence 0.8": Factor(sd=0.5, persistence=0.8),
    "a passing spike of 4.5 times": Factor(spike=1.5),
    "a lasting step of 2 times, up or down": Factor(step=0.7),
}
_FUTURES, _SUBJECTS, _FUTURES_OF_SUBJECTS = 300, 20, 4000
_MIDPOINTS = (np.arange(100) + 0.5) / 100


def one_book(factor: Factor, first_seed: int, run: int, loans: int = 6000, months: int = 48) -> pl.DataFrame:
    """A row for each horizon."""
    random, steps = np.random.default_rng(first_seed + run), np.array(HORIZONS) - 1
    path = factor.past(months, random)
    tape = tape_under(path, loans, random)
    now, model = tape.filter(month=months, status="open"), riskcast.fit(tape, SPEC)
    chances = true_chances(now, factor, path[-1], _FUTURES, random)[steps]
    counts = (random.random(chances.shape[1:]) < chances).sum(axis=2).T
    events = model.portfolio(now, horizons=HORIZONS, quantiles=_MIDPOINTS.tolist()).events
    paper = riskcast.fit(tape, SPEC | {"options": {"shock": "none"}}).portfolio(
        now, horizons=HORIZONS, method="analytic"
    )
    scores = model.score(now, horizons=HORIZONS).event_probability
    truth = true_chances(now[:_SUBJECTS], factor, path[-1], _FUTURES_OF_SUBJECTS, random)[steps].mean(axis=1).T

    def held(interval: riskcast.Interval) -> np.ndarray:
        return ((interval.lower <= counts) & (counts <= interval.upper)).mean(axis=0)

    measures = {
        "horizon": HORIZONS,
        "coverage": held(events),
        "paper_coverage": held(paper.events),
        "width": (events.upper - events.lower) / (paper.events.upper - paper.events.lower),
        "expected": events.expected / chances.sum(axis=2).mean(axis=1),
        "subject_coverage": ((scores.lower[:_SUBJECTS] <= truth) & (truth <= scores.upper[:_SUBJECTS])).mean(axis=0),
        "off_sum": np.abs(events.expected / scores.estimate.sum(axis=0) - 1),
        "off_mean": np.abs(events.expected / np.mean([each.values for each in events.quantiles], axis=0) - 1),
    }
    if factor.sd:
        measures |= _economy_coverage(tape)
    return pl.DataFrame(measures)


def _economy_coverage(tape: pl.DataFrame) -> dict[str, float]:
    """The share of the steps at which the interval for an economy-wide covariate with no effect holds 0."""
    spec, found = SPEC | {"covariates": [*SPEC["covariates"], {"column": "economy"}]}, {}
    for name, shock in (("economy_coverage", "auto"), ("paper_economy_coverage", "none")):
        summary = riskcast.fit(tape, spec | {"options": {"shock": shock}}).summary()
        found[name] = (summary.filter(cause="default", term="economy")["p_value"] > 0.05).mean()
    return found


def over_books(books: list[pl.DataFrame]) -> pl.DataFrame:
    by_horizon = pl.concat(books).group_by("horizon", maintain_order=True)
    within_a_quarter = ((pl.col("expected") - 1).abs() <= 0.25).mean().alias("within_a_quarter")
    return by_horizon.agg(pl.exclude("off_sum", "off_mean").mean(), pl.max("off_sum", "off_mean"), within_a_quarter)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--books", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=4000, help="the settings were tuned on seeds below 4000")
    asked = parser.parse_args()
    tables = [
        over_books(repeat(partial(one_book, factor, asked.first_seed), asked.books)).select(pl.lit(name), pl.all())
        for name, factor in FACTORS.items()
    ]
    found = pl.concat(tables, how="diagonal").rename({"literal": "factor"})
    print_table(found.columns, found.rows())
    require(
        {
            "coverage of 0.90 to 0.98": found["coverage"].is_between(0.9, 0.98).all(),
            "at most 1.3 times as wide with no factor": tables[0]["width"].max() <= 1.3,
            "within 25% of the truth after a spike": (tables[3]["expected"] - 1).abs().max() <= 0.25,
            "coverage of 0.88 for the economy's effect": found["economy_coverage"].min() >= 0.88,
            "coverage of 0.90 for a subject": found["subject_coverage"].min() >= 0.9,
            "one distribution, to within 2%": max(found["off_sum"].max(), found["off_mean"].max()) <= 0.02,
        }
    )


if __name__ == "__main__":
    main()
