"""Example 4.1 of Zheng, Zhao and Zhang: six linear paths and a count, all seen only at the end.

python -m benchmarks.joint_example [--runs 200] [--sizes 100 200 800]
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import beside_truth, over_runs, print_table, repeat, require

STEP, STEPS = 0.02, 100
PATHS = [f"z{number}" for number in range(1, 7)]


def _rate(floor: float, decay: float, effects: list[float]) -> dict[str, Any]:
    """A period is one step, so rates are multiplied by its length."""
    baseline = (np.exp(floor) + np.exp(-decay * STEP * (np.arange(STEPS) + 0.5))) / (np.exp(floor) + 1)
    return {"rate": (STEP * baseline).tolist(), "effects": dict(zip([*PATHS, "count"], effects, strict=True))}


DESIGN = riskcast.Design.model_validate(
    {
        "periods": STEPS,
        "event": {"name": "event", **_rate(-1, 1, [1, -1, 0.3, 0, 0, 0, 1])},
        "covariates": [
            *({"name": name, "process": "linear_mixed", "slope_sd": STEP, "observed": "at_end"} for name in PATHS),
            {"name": "count", "process": "count", "observed": "at_end", **_rate(-3, 0.5, [0, 0, 0, -1, 1, 0.6, 1])},
        ],
    }
)


def fit(size: int, run: int, **options: Any) -> riskcast.Model:
    spec = DESIGN.spec()
    spec["options"] |= {"baseline": 5, **options}
    return riskcast.fit(riskcast.simulate(DESIGN, size, seed=size * 10_000 + run), spec, seed=run)


def one_run(size: int, run: int, **options: Any) -> pl.DataFrame:
    return beside_truth(fit(size, run, **options), DESIGN)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 200, 800])
    arguments = parser.parse_args()
    results = {size: over_runs(repeat(partial(one_run, size), arguments.runs)) for size in arguments.sizes}

    rows = []
    effects = {size: each.filter("is_effect") for size, each in results.items()}
    for size, result in results.items():
        groups = {
            "the 14 effects": effects[size],
            **dict(result.filter(~pl.col("is_effect")).group_by("name", maintain_order=True)),
        }
        for name, group in groups.items():
            label = name if isinstance(name, str) else name[0]
            unit = STEP if label.startswith("slope") else 1
            spreads = (group["bias"].abs().max(), group["sd"].mean(), group["std_error"].mean())
            rows.append([size, label, *(each / unit for each in spreads), group["coverage"].mean()])
    print_table(["n", "parameters", "largest bias", "mean SD", "mean standard error", "mean coverage"], rows)
    if {200, 800} <= set(results):
        ratio = effects[800]["sd"].mean() / effects[200]["sd"].mean()
        print(f"\nFrom 200 to 800 subjects the SD falls to {ratio:.3f} of itself.")
        require(
            {
                "mean SD at most 0.13": effects[200]["sd"].mean() <= 0.13,
                "no bias above 0.07": effects[200]["bias"].abs().max() <= 0.07,
                "coverage of 0.92 to 0.97": 0.92 <= effects[200]["coverage"].mean() <= 0.97,
                "the SD about halves": 0.4 <= ratio <= 0.6,
            }
        )


if __name__ == "__main__":
    main()
