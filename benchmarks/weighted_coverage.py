"""How often 95% intervals hold the truth when only one in ten loans without a default is kept, with weights.

python -m benchmarks.weighted_coverage [--runs 1000]
"""

import argparse

import numpy as np
import polars as pl

import riskcast
from benchmarks.studies import print_table, repeat, require
from riskcast.numerics.arrays import Floats

LOANS, KEPT, HORIZON, LONGEST = 10_000, 0.1, 6, 24
PROBES = pl.DataFrame({"id": [1, 2, 3], "x": [-1.0, 0.0, 1.5], "used": [0, 1, 1]})
SPEC = {
    "data": {"subject": "id", "end_time": "end", "status": "status", "active_codes": ["open"], "weight": "weight"},
    "event": {"name": "default", "codes": ["default"]},
    "exits": [{"name": "payoff", "codes": ["payoff"]}],
    "period": 1,
    "horizon": HORIZON,
    "covariates": [{"column": "x"}, {"column": "used"}],
}


def rates(loans: pl.DataFrame) -> Floats:
    x, used = loans["x", "used"].to_numpy().T
    return np.exp([-6.3 + 0.6 * x + 0.4 * used, -3.6 - 0.3 * x])


def one_run(run: int) -> Floats:
    """With weights and without, by probe: F at the horizon over its true value, and whether the interval held it."""
    random = np.random.default_rng(run)
    loans = pl.DataFrame({"id": range(LOANS), "x": random.normal(size=LOANS), "used": random.integers(2, size=LOANS)})
    waits = np.vstack([np.ceil(random.exponential(1 / rates(loans))), random.integers(1, LONGEST + 1, LOANS)])
    status = np.array(["default", "payoff", "open"])[waits.argmin(axis=0)]
    loans = loans.with_columns(end=waits.min(axis=0), status=status, weight=np.where(status == "default", 1, 1 / KEPT))
    sample = loans.filter((status == "default") | (random.random(LOANS) < KEPT))

    own, total = (found := rates(PROBES))[0], found.sum(axis=0)
    truth = np.expm1(-own) * np.expm1(-HORIZON * total) / -np.expm1(-total)
    results = []
    for frame in (sample, sample.with_columns(weight=1)):
        curve = riskcast.fit(frame, SPEC).score(PROBES, horizons=[HORIZON]).event_probability
        results.append([curve.estimate[:, 0] / truth, (curve.lower[:, 0] <= truth) & (truth <= curve.upper[:, 0])])
    return np.array(results)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    weighted, unweighted = np.mean(repeat(one_run, parser.parse_args().runs), axis=0)
    header = "x", "F / truth", "coverage", "F / truth, unweighted", "coverage, unweighted"
    print_table(header, zip(PROBES["x"], *weighted, *unweighted, strict=True))
    require({"coverage of 0.93 to 0.97": bool((abs(weighted[1] - 0.95) <= 0.02).all())})


if __name__ == "__main__":
    main()
