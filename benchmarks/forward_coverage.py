"""How often 95% intervals hold the truth, in the simulation of Wang, Ye and Tang (section 5, appendix D.3).

python -m benchmarks.forward_coverage [--runs 1000] [--sizes 50 100 200 500]
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import polars as pl

import riskcast
from riskcast.numerics.arrays import Floats, Ints, count_within

LANDMARKS = (20, 25, 30, 35, 40)
HORIZONS = (1, 2, 5, 10)
END_OF_STUDY = 100
PRIOR_RATE = 20
EFFECTS = np.array([1, 0.5, 2])
DRAWS = 5000
MEASURES = ("F", "S", "F band", "S band", "N")

SPEC = {
    "data": {"subject": "id", "time": "t", "end_time": "end", "status": "status", "active_codes": ["active"]},
    "event": {"name": "event", "codes": ["event"]},
    "exits": [{"name": "exit", "codes": ["exit"]}],
    "period": 1,
    "horizon": max(HORIZONS),
    "covariates": [{"column": name} for name in ("z_event", "z_exit", "z1", "z2", "z3")],
}


def simulate(size: int, random: np.random.Generator) -> pl.DataFrame:
    """Histories for which the model holds exactly: each cause's log rate is its own z plus `EFFECTS` · z."""
    # Whole periods survived, with P(T ≥ k) = 20 / (20 + k); the outcome falls in the period after.
    survived = np.floor(PRIOR_RATE / (1 - random.random((2, size))) - PRIOR_RATE)
    end = np.minimum(survived.min(axis=0) + 1, END_OF_STUDY).astype(np.int64)
    status = np.where(survived[0] <= survived[1], "event", "exit")
    status = np.where(survived.min(axis=0) >= END_OF_STUDY, "active", status)
    subject, t = np.repeat(np.arange(size), end), count_within(end)

    line = random.multivariate_normal([1, 1], [[0.5, 0.2], [0.2, 0.5]], size)[subject]
    noise = random.normal(size=(3, len(t)))
    z = np.array([line[:, 0] + line[:, 1] * t, _change_point(t), t]) + noise
    z[2] += _autoregress(noise[2], t) - noise[2]
    # Given the time survived, a rate's posterior (eq. 18) is a sum of two exponentials.
    rates = sum(random.exponential(1 / (PRIOR_RATE + extra + survived[:, subject])) for extra in (0, 1))
    columns = _covariates(np.asarray(rates), z)
    return pl.DataFrame({"id": subject, "t": t, "end": end[subject], "status": status[subject], **columns})


def _change_point(t: Ints) -> Ints:
    return np.where(t <= 5, t, 3 * t - 10)


def _autoregress(noise: Floats, t: Ints) -> Floats:
    series = noise.copy()
    for step in range(1, t.max() + 1):
        rows = np.flatnonzero(t == step)
        series[rows] += 0.2 * series[rows - 1]
    return series


def _covariates(rates: Floats, z: Floats) -> dict[str, Floats]:
    adjusting = np.log(rates) - EFFECTS @ z
    return {"z_event": adjusting[0], "z_exit": adjusting[1], "z1": z[0], "z2": z[1], "z3": z[2]}


def probes() -> tuple[pl.DataFrame, Floats, Floats]:
    """The paper's subject at each landmark, with its true F and S at horizons 1 to 10."""
    t = np.array(LANDMARKS)
    rate = 10 / (PRIOR_RATE + t)
    frame = pl.DataFrame(
        {"id": t, "t": t, **_covariates(np.array([rate, rate]), np.array([1 + t, _change_point(t), t]))}
    )
    survival = np.exp(-np.outer(rate, np.arange(1, max(HORIZONS) + 1)))
    return frame, (1 - survival**2) / (1 + survival[:, :1]), survival


def one_run(spec: dict[str, Any], size: int, draws: int, run: int) -> Floats:
    """`MEASURES` by `HORIZONS`: the share of landmarks at which the truth was covered."""
    data = simulate(size, np.random.default_rng([size, run]))
    subjects, true_f, true_s = probes()
    scores = riskcast.fit(data, spec).score(subjects, include=["bands"])
    shown = np.array(HORIZONS) - 1
    pointwise, bands = [], []
    for curve, truth in ((scores.event_probability, true_f), (scores.survival, true_s)):
        pointwise.append(((curve.lower <= truth) & (truth <= curve.upper))[:, shown].mean(axis=0))
        whole_curve = ((curve.band_lower <= truth) & (truth <= curve.band_upper)).all(axis=1)
        bands.append(np.full(len(shown), whole_curve.mean()))
    return np.array([*pointwise, *bands, _count_coverage(data, spec, size, draws, run)])


def _count_coverage(data: pl.DataFrame, spec: dict[str, Any], size: int, draws: int, run: int) -> Floats:
    """Fit on one half of the subjects, and predict the other half's events."""
    model = riskcast.fit(data.filter(pl.col("id") < size // 2), spec)
    held_out, covered = data.filter(pl.col("id") >= size // 2), []
    for landmark in LANDMARKS:
        at_risk = held_out.filter(t=landmark)
        if at_risk.height:
            events = model.portfolio(at_risk, landmark=landmark, horizons=HORIZONS, draws=draws, seed=run).events
            ends = at_risk.filter(status="event")["end"].to_numpy()
            observed = (ends[:, None] <= landmark + np.array(HORIZONS)).sum(axis=0)
            covered.append((events.lower <= observed) & (observed <= events.upper))
    return np.mean(covered, axis=0) if covered else np.full(len(HORIZONS), np.nan)


def meets_targets(coverage: Floats) -> bool:
    curves, count = coverage[:-1], coverage[-1]
    return bool(((curves >= 0.93) & (curves <= 0.97)).all() and (count >= 0.93).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--sizes", type=int, nargs="+", default=[50, 100, 200, 500])
    parser.add_argument("--covariance", choices=["adjusted", "plain"], help="by default, the library's default")
    arguments = parser.parse_args()
    spec = SPEC | {"options": {"covariance": arguments.covariance}}
    os.environ.update(OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")
    print(f"| n | τ | {' | '.join(MEASURES)} |\n|{'---|' * (len(MEASURES) + 2)}")
    missed = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for size in arguments.sizes:
            runs = pool.map(partial(one_run, spec, size, DRAWS), range(arguments.runs), chunksize=10)
            coverage = np.nanmean(list(runs), axis=0)
            for horizon, row in zip(HORIZONS, coverage.T, strict=True):
                print(f"| {size} | {horizon} | {' | '.join(f'{value:.3f}' for value in row)} |", flush=True)
            if size >= 200 and not meets_targets(coverage):
                missed.append(size)
    if missed:
        sys.exit(f"Coverage is outside its targets at n = {missed}.")


if __name__ == "__main__":
    main()
