"""Coverage of a joint model's intervals when the subjects without the event were sampled down.

python -m benchmarks.joint_weights [--runs 300]
"""

import argparse
from functools import partial

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import beside_truth, over_runs, print_table, repeat, require

DESIGN = riskcast.Design.model_validate(
    {
        "periods": 8,
        "event": {"name": "default", "rate": 0.006, "effects": {"x": 0.5, "late": 0.4}},
        "exits": [{"name": "payoff", "rate": 0.03, "effects": {"x": -0.3}}],
        "covariates": [
            {"name": "x", "process": "constant"},
            {"name": "late", "process": "count", "observed": "at_end", "rate": 0.1, "effects": {"x": 0.3}},
        ],
    }
)


def sampled_down(book: pl.DataFrame, weight: float, seed: int) -> pl.DataFrame:
    """Every default, and each other subject with a chance of 1 / `weight`."""
    lot = pl.lit(pl.Series(np.random.default_rng([seed, 1]).random(book["id"].max() + 1))).gather(pl.col("id"))
    defaults = (pl.col("status") == "default").any().over("id")
    return book.with_columns(weight=pl.when(defaults).then(1.0).otherwise(weight)).filter(lot * pl.col("weight") < 1)


def one_run(subjects: int, weight: float, weighted: bool, run: int) -> pl.DataFrame:
    seed, spec = subjects * 1000 + run, DESIGN.spec()
    rows = sampled_down(riskcast.simulate(DESIGN, subjects, seed=seed), weight, seed)
    spec["data"]["weight"] = "weight" if weighted else None
    return beside_truth(riskcast.fit(rows, spec), DESIGN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs, rows = parser.parse_args().runs, []
    for case in ((3000, 10, False), (3000, 10, True), (3000, 30, True), (12_000, 30, True)):
        found = over_runs(repeat(partial(one_run, *case), runs))
        bias = (found["bias"] / found["sd"]).abs().max()
        ratio = (found["std_error"] / found["sd"]).mean()
        rows.append([*case, bias, ratio, found["coverage"].mean(), found["coverage"].min()])
    header = ["loans", "weight", "weighted", "largest bias, in SDs", "standard error / SD", "coverage", "lowest"]
    print_table(header, rows)
    require({"weighted intervals cover": all(0.92 < row[5] < 0.97 for row in rows if row[2])})


if __name__ == "__main__":
    main()
