"""The kernel and the conditional estimator on the same data: one covariate, and then example 4.1.

python -m benchmarks.joint_kernel [--runs 40] [--sizes 100 300 900] [--example-runs 10]
"""

import argparse
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from time import process_time

import polars as pl

import riskcast
from benchmarks import joint_example
from benchmarks.studies import beside_truth, over_runs, print_table, repeat, require

DESIGN = riskcast.Design.model_validate(
    {
        "periods": 20,
        "exact_times": True,
        "event": {"name": "event", "rate": 0.1, "effects": {"z": 1}},
        "covariates": [{"name": "z", "process": "linear_mixed", "slope_sd": 0.1, "observed": "at_end"}],
    }
)


def one_covariate(size: int, run: int, estimator: str) -> pl.DataFrame:
    spec = DESIGN.spec()
    spec["options"] |= {"baseline": 1, "estimator": estimator}
    return beside_truth(riskcast.fit(riskcast.simulate(DESIGN, size, seed=size * 10_000 + run), spec, seed=run), DESIGN)


def _timed(fit: Callable[[int], pl.DataFrame], run: int) -> tuple[pl.DataFrame, float]:
    start = process_time()
    return fit(run), process_time() - start


def _compare(fit: Callable[..., pl.DataFrame], size: int, runs: int) -> list[float]:
    """Each estimator's root mean square error and coverage for the effects, and the ratio of their times."""
    measures, seconds = [], []
    for estimator in ("kernel", "conditional"):
        found, times = zip(*repeat(partial(_timed, partial(fit, size, estimator=estimator)), runs), strict=True)
        effects = over_runs(found).filter("is_effect")
        measures += [effects["square_error"].mean() ** 0.5, effects["coverage"].mean()]
        seconds.append(pl.Series(times).median())
    return [*measures, round(seconds[0] / seconds[1])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--sizes", type=int, nargs="+", default=[100, 300, 900])
    parser.add_argument("--example-runs", type=int, default=10)
    arguments = parser.parse_args()
    rows = [["one covariate", size, *_compare(one_covariate, size, arguments.runs)] for size in arguments.sizes]
    falls = all(later[2] < earlier[2] for earlier, later in pairwise(rows))
    if arguments.example_runs:
        rows.append(["example 4.1", 200, *_compare(joint_example.one_run, 200, arguments.example_runs)])
    print_table(["model", "n", "kernel: error", "coverage", "conditional: error", "coverage", "time ratio"], rows)
    require({"the kernel's error falls as n grows": falls})


if __name__ == "__main__":
    main()
